"""The arguments of `sources` and its analyses."""

from argparse import ArgumentParser
from typing import Any

from cortiscope.cli.arguments.common import (
    COUNT,
    MANY,
    NUMBER,
    RANGE,
    SECONDS,
    add_command,
    add_reading,
)
from cortiscope.sources import METHODS


def add_sources(commands: Any) -> None:
    example = "power new.edf --band 8 13 --out alpha --report alpha.html"
    parser = add_command(
        commands, "sources", "Place activity on the cortex.", example, run="sources.run"
    )
    analyses = parser.add_subparsers(
        title="analyses", dest="analysis", required=True, metavar="ANALYSIS"
    )
    for name, add_method, purpose in (
        ("power", _add_power, "Map the power of sources, even correlated ones (ReciPSIICOS)."),
        (
            "networks",
            _add_source_networks,
            "Find coupled sources, even with no phase lag (PSIICOS).",
        ),
        ("waves", _add_waves, "Tell which spikes travel over the cortex as waves."),
        ("group", _add_group, "Place the activity of several subjects together."),
    ):
        analysis = add_command(analyses, name, purpose)
        _add_source_inputs(analysis, several=name == "group")
        add_method(add := analysis.add_argument_group("the method").add_argument)
        if name != "group":  # Its paper gives only an outline of the method.
            meaning = "paper runs the published method, without our additions"
            add("--preset", choices=["default", "paper"], default="default", help=meaning)


def _add_source_inputs(parser: ArgumentParser, several: bool) -> None:
    repeated: dict[str, Any] = {"nargs": "+"} if several else {}
    help_suffix = "; one for all, or one each" if several else ""
    parser.add_argument("data", **repeated, help="MNE's evoked responses or epochs, or a recording")

    add = parser.add_argument_group("the results").add_argument
    add("--out", required=True, metavar="DIR", help="the folder for estimates and tables")
    add("--report", metavar="HTML", help="also write a page")

    add = parser.add_argument_group("the head").add_argument
    add(
        "--forward",
        **repeated,
        metavar="FIF",
        help=f"MNE's forward model; by default sphere{help_suffix}",
    )
    add(
        "--noise-cov",
        **repeated,
        metavar="FIF",
        help=f"single trials' noise (-cov.fif); by default the baseline's{help_suffix}",
    )
    add(
        "--orientation",
        choices=["fixed", "free"],
        help="fixed is normal to the cortex; by default free, if the forward model is",
    )

    signal = parser.add_argument_group("the signal")
    add = signal.add_argument
    span: dict[str, Any] = RANGE | {"metavar": ("FROM", "TO")}
    add(
        "--condition",
        metavar="NAME",
        help="a response's name or number, a tag of epochs, or an annotation to cut epochs at",
    )
    add(
        "--epoch",
        **span,
        help="seconds to cut around each annotation or trigger; by default -0.2 0.5",
    )
    add(
        "--baseline",
        **span,
        help="the seconds whose mean is taken off; by default all before time 0",
    )
    add("--start", **SECONDS, help="the second at which the time window begins; by default 0")
    add("--stop", **SECONDS, help="the second at which it ends; by default the end")
    add("--exclude", **MANY, metavar="NAME", help="leave these channels out")
    add_reading(signal, channels="use only these, or meg, mag, grad or eeg")


def _add_power(add: Any) -> None:
    add(
        "--method",
        nargs="+",
        choices=METHODS,
        help="by default recipsiicos, of which whitened is a variant; several are compared",
    )
    add(
        "--rank",
        **COUNT,
        help="the dimensions that the projection keeps; by default by the paper's criterion",
    )
    add(
        "--refinements",
        **COUNT,
        help="rounds of refining the projected covariance; by default 10, and 0 for none",
    )
    _add_map(add)


def _add_group(add: Any) -> None:
    meaning = "how many mm one region may lie apart in different subjects; by default 10"
    add("--spread", type=float, default=10.0, metavar="MM", help=meaning)
    _add_map(add)


def _add_map(add: Any) -> None:
    add("--band", **RANGE, help="filter first, with zero phase, in Hz; LO may be 0")
    add(
        "--peaks",
        **COUNT,
        default=5,
        help="the most peaks to list, which lie 2 cm or more apart; by default 5",
    )


def _add_source_networks(add: Any) -> None:
    add("--band", **RANGE, required=True, help="the rhythm's band, in Hz")
    add("--count", **COUNT, default=5, help="pairs to report, up to 20; by default 5")
    add(
        "--resamples",
        **COUNT,
        help="random halves of the trials to test on, at least 19; by default 40",
    )
    add("--induced", action="store_true", help="take the evoked response off each trial first")


def _add_waves(add: Any) -> None:
    add(
        "--spikes",
        metavar="TSV",
        help="a table of spikes, as from `detect spikes`; by default they are detected now",
    )
    add(
        "--min-channels",
        **COUNT,
        help="how many channels must show a spike; by default 3 if detected here, and otherwise 1",
    )
    add("--speeds", **RANGE, help="the range to search, in m/s; by default 0.3 1.5")
    add(
        "--duration",
        **SECONDS,
        help="how long a wave travels; by default 0.02, and longer waves seem faster",
    )
    add("--min-r2", **NUMBER, help="the least R² of a wave-like spike; by default 0.6")
    add(
        "--min-evidence",
        **NUMBER,
        help="by how much a wave must beat a static source; by default 10",
    )
    add(
        "--min-correlation",
        **NUMBER,
        help="the least correlation with a dipole of a focal spike; by default 0.8",
    )
    add(
        "--cluster-radius",
        type=float,
        metavar="M",
        help="a cluster's radius in metres; by default 0.01",
    )
    add("--cluster-size", **COUNT, help="a cluster's fewest spikes; by default 10")
