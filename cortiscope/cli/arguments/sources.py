"""The arguments of `sources`."""

from argparse import ArgumentParser
from typing import Any

from cortiscope.cli.arguments.shared import (
    COUNT,
    MANY,
    NUMBER,
    RANGE,
    SECONDS,
    add_reading,
    command,
)
from cortiscope.sources.methods import METHODS


def add_sources(commands: Any) -> None:
    example = "power new.edf --band 8 13 --out alpha --report alpha.html"
    parser = command(
        commands, "sources", "Place activity on the cortex.", example, module="sources"
    )
    analyses = parser.add_subparsers(
        title="analyses", dest="analysis", required=True, metavar="ANALYSIS"
    )
    for name, add_own, purpose in (
        ("power", _add_power, "Map the power of sources, even correlated ones (ReciPSIICOS)."),
        ("networks", _add_networks, "Find coupled sources, even with no phase lag (PSIICOS)."),
        ("waves", _add_waves, "Tell which spikes travel over the cortex as waves."),
        ("group", _add_group, "Place the activity of several subjects together."),
    ):
        own = command(analyses, name, purpose)
        _add_inputs(own, several=name == "group")
        add_own(own.add_argument_group("the method").add_argument)


def _add_inputs(parser: ArgumentParser, several: bool) -> None:
    each: dict[str, Any] = {"nargs": "+"} if several else {}
    whose = "; one for all, or one each" * several
    parser.add_argument("data", **each, help="MNE's evoked responses or epochs, or a recording")

    add = parser.add_argument_group("the results").add_argument
    add("--out", required=True, metavar="DIR", help="the folder for estimates and tables")
    add("--report", metavar="HTML", help="also write a page")

    add = parser.add_argument_group("the head").add_argument
    add("--forward", **each, metavar="FIF", help=f"MNE's forward model; by default sphere{whose}")
    add("--noise-cov", **each, metavar="FIF", help=f"by default from the baseline{whose}")
    add("--orientation", choices=["fixed", "free"], help="fixed is normal to the cortex")

    signal = parser.add_argument_group("the signal")
    add = signal.add_argument
    span: dict[str, Any] = RANGE | {"metavar": ("FROM", "TO")}
    add("--condition", metavar="NAME", help="which response, epochs or annotations")
    add("--epoch", **span, help="seconds to cut around those annotations; by default -0.2 0.5")
    add("--baseline", **span, help="in seconds; by default all before time 0")
    add("--start", **SECONDS, help="where the time window begins; by default 0")
    add("--stop", **SECONDS, help="where it ends")
    add("--exclude", **MANY, metavar="NAME", help="leave these channels out")
    add_reading(signal, channels="use only these, or meg, mag, grad or eeg")


def _add_power(add: Any) -> None:
    add("--method", nargs="+", choices=METHODS, help="by default recipsiicos; several are compared")
    add("--rank", **COUNT, help="of the projector; by default chosen for the head")
    add("--refinements", **COUNT, help="by default 10; 0 leaves the projection as it is")
    _add_map(add)


def _add_group(add: Any) -> None:
    apart = "how far one region may lie apart in different subjects; by default 10"
    add("--spread", type=float, default=10.0, metavar="MM", help=apart)
    _add_map(add)


def _add_map(add: Any) -> None:
    add("--band", **RANGE, help="filter first, in Hz")
    add("--peaks", **COUNT, default=5, help="list at most so many; by default 5")


def _add_networks(add: Any) -> None:
    add("--band", **RANGE, required=True, help="in Hz")
    add("--count", **COUNT, default=5, help="pairs to seek; by default 5")
    add("--resamples", **COUNT, default=40, help="halves of the trials to test on; by default 40")
    add("--induced", action="store_true", help="take the evoked response off each trial first")


def _add_waves(add: Any) -> None:
    add("--spikes", metavar="TSV", help="from `detect spikes`; by default they are detected now")
    add("--min-channels", **COUNT, help="that must show a spike; by default 3, or 1 with --spikes")
    add("--speeds", **RANGE, help="in m/s; by default 0.3 1.5")
    add("--duration", **SECONDS, help="how long a wave travels; by default 0.02")
    add("--min-r2", **NUMBER, help="a wave's least R²; by default 0.6")
    add("--min-evidence", **NUMBER, help="its lead over static; by default 10")
    add("--min-correlation", **NUMBER, help="with a dipole; by default 0.8")
    add("--cluster-radius", type=float, metavar="M", help="in metres; by default 0.01")
    add("--cluster-size", **COUNT, help="its fewest spikes; by default 10")
