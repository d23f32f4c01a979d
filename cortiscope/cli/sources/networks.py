"""`cortiscope sources networks`."""

from argparse import Namespace

from cortiscope.cli.sources import Page, inputs
from cortiscope.cli.sources.band_trials import band_trials, scanned_sensors
from cortiscope.io.outputs import write_tables
from cortiscope.io.progress import track
from cortiscope.io.wording import listed
from cortiscope.sources.heads.head import Head
from cortiscope.sources.results.estimates import write_estimate
from cortiscope.sources.results.networks import Found
from cortiscope.sources.signals.measured import Measured
from features.errors import InputError, warn
from features.sources.network_doubts import EVOKED
from features.sources.network_trials import networks_in_trials

# With fewer than 19 resamples, p could never reach 0.05.
_LIMITS = {"count": (1, 20), "resamples": (19, 10_000)}


def run(arguments: Namespace) -> Page:
    for name, (least, most) in _LIMITS.items():
        if not least <= (given := getattr(arguments, name)) <= most:
            raise InputError(f"--{name} must be from {least} to {most:,}, and not {given}.")
    out = inputs.out_folder(arguments)
    measured, head = inputs.opened(arguments)
    found = _found(measured, head, arguments)

    table, courses = out / "networks.csv", out / "network_courses.csv"
    write_tables(table, [found.table()])
    write_tables(courses, [found.courses()])
    start, step = found.trials.times[0], found.trials.step
    estimate = write_estimate(out / "networks", head.space, found.estimate(), start, step)
    print(found.finding())
    print(f"Networks: {table}\nTime courses: {courses}\nEstimate: {estimate[0]}")

    def page(notes: list[str]) -> str:
        from cortiscope.reports.source_networks import source_network_report

        return source_network_report(found, measured, head, arguments.induced, notes)

    return page


def _found(measured: Measured, head: Head, arguments: Namespace) -> Found:
    band = (arguments.band[0], arguments.band[1])
    sensors, gain = scanned_sensors(measured, head)
    trials = band_trials(measured, sensors, band, arguments.induced)
    if not trials.signals[..., trials.window].any():
        raise InputError(f"{measured.name} has no signal in this --band. Choose another.")
    networks, chance = networks_in_trials(
        gain,
        head.space.positions,
        trials.signals,
        trials.window,
        arguments.count,
        arguments.resamples,
        lambda rounds: track(rounds, "Resampling", len(rounds)),
        trials.codes,
    )
    if not networks:
        raise InputError(f"{head.model} has no two sources that these sensors see. Give another.")
    found = Found(networks, chance, trials, head.space, band)
    if locked := [number for number, pair in enumerate(networks, 1) if pair.doubt == EVOKED]:
        warn(
            f"The evoked response carries most of pair {listed(locked)}, which is therefore no "
            "reliable network. --induced looks for coupling beyond that response."
        )
    return found
