"""`cortiscope detect networks`."""

from argparse import Namespace

from cortiscope.cli.options import ResultWriter, check_outputs, open_recording, split_commas
from cortiscope.detection.signals import signals_of
from cortiscope.io.overwriting import EVENTS
from cortiscope.io.recording import combine
from features.epilepsy.networks import find_networks, settings_for
from features.errors import InputError, collected_warnings, errors_about


def run(arguments: Namespace) -> None:
    writer = ResultWriter.from_arguments(arguments)
    with collected_warnings() as notes:
        recording = open_recording(arguments.recording, arguments)
        check_outputs(writer.paths, list(recording.files), [EVENTS])
        signals = signals_of(recording, split_commas(arguments.channels), arguments.montage)
        electrodes = signals.electrodes
        with errors_about(recording.name):
            start, stop = _time_range(arguments.start, arguments.stop, electrodes.duration)
            # This refuses a stretch that is too long, before reading it would exhaust the memory.
            settings_for(len(signals.names), stop - start, electrodes.sfreq, arguments.band)
            x = combine(signals.matrix, electrodes.get_data(start, stop))
            seizure = find_networks(x, electrodes.sfreq, arguments.band, signals.names, start)

    with writer.together():
        writer.write_table([seizure.table().round(6)], "\t")
        writer.add_summary(seizure.finding, "Networks")
        if arguments.report:
            from cortiscope.reports.detectors.seizure_networks import network_report

            page = network_report(seizure, x, electrodes.sfreq, start, recording.name, notes)
            writer.write_page(page)


def _time_range(start: float, stop: float | None, duration: float) -> tuple[float, float]:
    end = duration if stop is None else duration + stop if stop < 0 else min(stop, duration)
    if not 0 <= start < end:
        raise InputError(
            f"--start and --stop must be in order and within its {duration:g} s, and give "
            f"{start:g} to {end:g} s."
        )
    return start, end
