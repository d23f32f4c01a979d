"""`cortiscope detect networks`."""

from argparse import Namespace
from pathlib import Path

from cortiscope.cli.options import Delivery, check_outputs, open_recording, wanted_channels
from cortiscope.detection.signals import signals_of
from cortiscope.io.overwriting import EVENTS
from cortiscope.io.recording import combine
from features.epilepsy.networks import find_networks, settings_for
from features.errors import InputError, collected_warnings


def run(arguments: Namespace) -> None:
    delivery = Delivery.of(arguments)
    with collected_warnings() as notes:
        recording = open_recording(arguments.recording, arguments)
        check_outputs(delivery.paths, list(recording.files), [EVENTS])
        signals = signals_of(recording, wanted_channels(arguments), arguments.montage)
        electrodes = signals.electrodes
        try:
            start, stop = _stretch(arguments.start, arguments.stop, electrodes.duration)
            # Before the reading, which a night's recording would not survive.
            settings_for(len(signals.names), stop - start, electrodes.sfreq, arguments.band)
            x = combine(signals.matrix, electrodes.get_data(start, stop))
            seizure = find_networks(x, electrodes.sfreq, arguments.band, signals.names, start)
        except InputError as error:
            raise InputError(f"{recording.name}: {error}") from error

    with delivery.together():
        delivery.table([seizure.table().round(6)], "\t")
        delivery.conclude(seizure.finding, "Networks")
        if arguments.report:
            from cortiscope.reports.events.network_report import network_report

            page = network_report(
                seizure, x, electrodes.sfreq, start, Path(recording.name).name, notes
            )
            delivery.page(page)


def _stretch(start: float, stop: float | None, duration: float) -> tuple[float, float]:
    end = duration if stop is None else duration + stop if stop < 0 else min(stop, duration)
    if not 0 <= start < end:
        raise InputError(
            f"--start and --stop must be in order and within its {duration:g} s, and give "
            f"{start:g} to {end:g} s."
        )
    return start, end
