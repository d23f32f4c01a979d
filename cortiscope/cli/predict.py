"""`cortiscope predict`."""

import sys
from argparse import Namespace
from pathlib import Path

from cortiscope.cli.options import check_outputs, open_recording, wanted_channels
from cortiscope.notes import collected_warnings
from cortiscope.outputs import csv_bytes, write_atomically
from cortiscope.predictor.archive import load
from cortiscope.predictor.summary import summary
from cortiscope.predictor.words import words_in
from cortiscope.recordings.recording import Recording
from cortiscope.wording import listed
from features.errors import warn


def run(arguments: Namespace) -> None:
    with collected_warnings() as notes:
        predictor = load(arguments.predictor)
        spotter = predictor._spotter(arguments.threshold)
        if predictor.card.simulated:
            warn("This predictor was trained on simulated data, and says nothing of real people.")
        if flags := predictor.card.flags:
            warn(
                f"This predictor may rely on artefacts ({listed(flags)}). See its training report."
            )
        opened = [_opened(path, arguments) for path in (arguments.recording, *arguments.calibrate)]
        inputs = [Path(arguments.predictor), *(file for own in opened for file in own.files)]
        check_outputs([Path(own) for own in (arguments.out, arguments.report) if own], inputs)
        recording, *calibrate = opened
        if arguments.report:
            from cortiscope.reports.heat_map import FeatureBins
            from cortiscope.reports.recording_report import recording_report
            from cortiscope.reports.transcript_report import transcript_report

            bins = FeatureBins(recording.duration, predictor.pipeline.hop)
        observe = bins.add if arguments.report and not spotter else None
        table = windows = predictor._predict(recording, calibrate, observe)
    if spotter:
        table = words_in(windows, predictor.classes, predictor.pipeline, spotter)

    if arguments.out:
        write_atomically(Path(arguments.out), csv_bytes(table))
        print(summary(table, predictor))
        print(f"Predictions: {arguments.out}")
    else:
        sys.stdout.buffer.write(csv_bytes(table))
        sys.stdout.flush()
    if arguments.report:
        if spotter:
            page = transcript_report(predictor, spotter, recording, windows, table, notes)
        else:
            page = recording_report(predictor, recording, table, bins, notes)
        write_atomically(Path(arguments.report), page.encode())
        print(f"Report: {arguments.report}", file=sys.stdout if arguments.out else sys.stderr)


def _opened(path: str, arguments: Namespace) -> Recording:
    recording, wanted = open_recording(path, arguments), wanted_channels(arguments)
    # The predictor derives its own pairs, and watches the quality of both their electrodes.
    return recording.pick(recording.derivation(wanted).picks) if wanted else recording
