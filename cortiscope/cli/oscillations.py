"""`cortiscope detect oscillations` and `cortiscope detect peaks`."""

from argparse import Namespace
from pathlib import Path

from cortiscope.cli.options import Delivery, check_outputs, open_recording, wanted_channels
from cortiscope.detection.search import find_oscillations
from cortiscope.detection.signals import Signals
from cortiscope.io.events import read_events, stimuli_of
from cortiscope.io.overwriting import EVENTS
from cortiscope.reports.events.event_summary import summary
from features.errors import InputError, collected_warnings, warn
from features.oscillations.descriptors import method_named
from features.oscillations.inputs import check_least

_SETTINGS = ("preset", "threshold", "tolerance", "agreement", "regularity", "min_cycles", "excess")


def run(arguments: Namespace) -> None:
    delivery = Delivery.of(arguments)
    with collected_warnings() as notes:
        recording = open_recording(arguments.recording, arguments)
        inputs = [*recording.files, *map(Path, filter(None, [arguments.stimuli]))]
        check_outputs(delivery.paths, inputs, [EVENTS])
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
        events, searched = find_oscillations(signals, method, arguments.min_duration)

    with delivery.together():
        delivery.table((table.round(6) for table in events), "\t")
        delivery.conclude(summary(events, searched, method.band), "Events")
        if arguments.report:
            from cortiscope.reports.events.detection_report import Detection, detection_report

            found = Detection(signals, method, events, searched, arguments.min_duration)
            page = detection_report(
                found, stimuli_of(recording) if stimuli is None else stimuli, notes
            )
            delivery.page(page)
