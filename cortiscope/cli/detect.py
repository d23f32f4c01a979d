"""`cortiscope detect`."""

import sys
from argparse import Namespace
from pathlib import Path

from cortiscope.cli.options import check_outputs, open_recording, wanted_channels
from cortiscope.notes import collected_warnings
from cortiscope.outputs import write_atomically, write_tables
from cortiscope.recordings.annotations import stimuli_of
from cortiscope.recordings.detecting import Signals, search
from cortiscope.recordings.events import read_events
from cortiscope.reports.event_summary import summary
from features.errors import InputError, warn
from features.oscillations.descriptors import method_named
from features.oscillations.inputs import check_least

_SETTINGS = ("preset", "threshold", "tolerance", "agreement", "regularity", "min_cycles", "excess")


def run(arguments: Namespace) -> None:
    with collected_warnings() as notes:
        recording = open_recording(arguments.recording, arguments)
        inputs = [*recording.files, *map(Path, filter(None, [arguments.stimuli]))]
        check_outputs([Path(own) for own in (arguments.out, arguments.report) if own], inputs)
        stimuli = read_events(Path(arguments.stimuli)) if arguments.stimuli else None
        if arguments.stimuli and not arguments.report:
            warn("--stimuli has no effect without --report.")
        check_least("--min-duration", arguments.min_duration, 0)
        signals = Signals.of(recording, wanted_channels(arguments))
        given = {k: v for k in _SETTINGS if (v := getattr(arguments, k, None)) is not None}
        try:
            method = method_named(arguments.method).for_signal(
                signals.electrodes.sfreq, signals.longest, arguments.band, **given
            )
        except InputError as error:
            raise InputError(f"{recording.name}: {error}") from error
        events, searched = search(signals, method, arguments.min_duration)

    separator = "," if (arguments.out or "").lower().endswith(".csv") else "\t"
    rounded = (table.round(6) for table in events)
    write_tables(Path(arguments.out) if arguments.out else None, rounded, separator)
    if arguments.out:
        print(summary(events, searched, method.band))
        print(f"Events: {arguments.out}")
    if arguments.report:
        from cortiscope.reports.detection_report import Detection, detection_report

        found = Detection(signals, method, events, searched, arguments.min_duration)
        page = detection_report(found, stimuli_of(recording) if stimuli is None else stimuli, notes)
        write_atomically(Path(arguments.report), page.encode())
        print(f"Report: {arguments.report}", file=sys.stdout if arguments.out else sys.stderr)
