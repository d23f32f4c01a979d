"""The arguments of `cortiscope detect hfo` and `cortiscope detect spikes`."""

import argparse
from collections.abc import Callable
from typing import Any

from cortiscope.cli.shared_options import MANY


class _ShowRules(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: Any) -> None:
        from cortiscope.recordings.spike_rules import default_rules_text

        print(default_rules_text(), end="")
        parser.exit()


def add_detectors(detectors: Any, of_recording: Callable[[argparse.ArgumentParser], None]) -> None:
    def detector(name: str, purpose: str) -> Any:
        own = detectors.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.set_defaults(module="epilepsy", detector=name)
        of_recording(own)
        own.add_argument("--out", metavar="TSV", help="where to write; by default standard output")
        own.add_argument("--report", metavar="HTML", help="also write a page for a clinician")
        own.add_argument("--annotations", metavar="FILE", help="also write .edf, or MNE's .txt")
        own.add_argument(
            "--montage",
            choices=["recorded", "bipolar"],
            default="recorded",
            help="bipolar pairs neighbouring contacts by their names",
        )
        own.add_argument("--onset-zone", **MANY, metavar="NAME", help="its contacts or pairs")
        own.add_argument(
            "--criteria",
            **MANY,
            metavar="KEY=VALUE",
            help="for sites, as in rate=2 duration=0.02:",
        )
        own.add_argument("--threshold", type=float, metavar="X", help="higher gives fewer events")
        band = "in Hz; by default 80 to 500" if name == "hfo" else argparse.SUPPRESS
        own.add_argument("--band", nargs=2, type=float, metavar=("LO", "HI"), help=band)
        return own

    hfo = detector("hfo", "Ripples and fast ripples, told from the ringing of spikes.")
    hfo.add_argument("--ica", action="store_true", help="remove muscle, and mark its events")
    hfo.add_argument("--preset", choices=["default", "paper"], help="paper is the patent's way")
    hfo.add_argument("--reference", metavar="JSON", help="what to judge pathological events by")
    hfo.add_argument(
        "--save-reference", metavar="JSON", help="write one from --onset-zone, added to --reference"
    )

    spikes = detector("spikes", "Interictal spikes.")
    spikes.add_argument("--method", choices=["fpcm", "topography", "ica"], default="fpcm")
    spikes.add_argument("--rules", metavar="YAML", help="FPCM's widths and predicates")
    spikes.add_argument("--show-rules", action=_ShowRules, nargs=0, help="print the default ones")
    spikes.add_argument("--min-channels", type=int, metavar="N", help="on which a spike must be")
