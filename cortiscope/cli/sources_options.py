"""The arguments that all of `cortiscope sources` shares."""

import argparse
from typing import Any

from cortiscope.cli import group_options, networks_options, power_options, waves_options
from cortiscope.cli.shared_options import MANY

_ANALYSES = (
    ("power", power_options, "Map the power of sources, even correlated ones (ReciPSIICOS)."),
    ("networks", networks_options, "Find coupled sources, even with no phase lag (PSIICOS)."),
    ("waves", waves_options, "Tell which spikes travel over the cortex as waves."),
    ("group", group_options, "Place the activity of several subjects together."),
)


def add_sources(parser: argparse.ArgumentParser) -> None:
    analyses = parser.add_subparsers(dest="analysis", required=True, metavar="ANALYSIS")
    for name, options, purpose in _ANALYSES:
        own = analyses.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _shared(own, several=name == "group")
        options.add(own)


def _shared(parser: argparse.ArgumentParser, several: bool) -> None:
    each: dict[str, Any] = {"nargs": "+"} if several else {}
    whose = "; one for all, or one each" * several
    add = parser.add_argument
    add("data", **each, help="MNE's evoked responses or epochs, or a recording")
    add("--out", required=True, metavar="DIR", help="the folder for estimates and tables")
    add("--report", metavar="HTML", help="also write a page")
    add("--forward", **each, metavar="FIF", help=f"MNE's forward model; by default sphere{whose}")
    add("--noise-cov", **each, metavar="FIF", help=f"by default from the baseline{whose}")
    add("--orientation", choices=["fixed", "free"], help="fixed is normal to the cortex")
    add("--condition", metavar="NAME", help="which response, epochs or annotations")
    two: dict[str, Any] = {"nargs": 2, "type": float, "metavar": ("FROM", "TO")}
    add("--epoch", **two, help="seconds to cut around those annotations; by default -0.2 0.5")
    add("--baseline", **two, help="in seconds; by default all before time 0")
    add("--start", type=float, metavar="S", help="where the time window begins; by default 0")
    add("--stop", type=float, metavar="S", help="where it ends")
    add("--channels", **MANY, metavar="NAME", help="use only these, or meg, mag, grad or eeg")
    add("--exclude", **MANY, metavar="NAME", help="leave these out")
    add("--rename", **MANY, metavar="OLD=NEW", help="rename channels first")
    add("--sfreq", type=float, metavar="HZ", help="for a file that states no rate")
    add("--unit", help="V, mV, uV or µV, for a file that states no unit")
    add("--series", metavar="NAME", help="which signal of a file with several")
