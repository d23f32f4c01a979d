"""The arguments of `detect`."""

from argparse import SUPPRESS, Action, ArgumentParser
from typing import Any

from cortiscope.cli.arguments.shared import (
    COUNT,
    MANY,
    NUMBER,
    RANGE,
    SECONDS,
    add_recording,
    add_results,
    command,
)

_EXAMPLE = "new.edf --out events.tsv --report events.html"


def add_detect(commands: Any) -> None:
    parser = command(commands, "detect", "Find oscillations, ripples or spikes in a recording.")
    detectors = parser.add_subparsers(title="detectors", required=True, metavar="DETECTOR")
    for add in (_add_cyclic, _add_peaks, _add_hfo, _add_spikes, _add_networks):
        add(detectors)


def _add_cyclic(detectors: Any) -> None:
    purpose = "Rhythms above the 1/f noise, without their harmonics (CHO)."
    add = _of_oscillations(detectors, "oscillations", purpose, "cyclic")
    add("--threshold", **NUMBER, help="a box's least power, in SDs above the background")
    add("--agreement", **NUMBER, help="Hz by which the autocorrelation may differ from the box")


def _add_peaks(detectors: Any) -> None:
    purpose = "Trains of like peaks: quick, and with nested rhythms too."
    add = _of_oscillations(detectors, "peaks", purpose, "peaks")
    add("--threshold", **NUMBER, help="a peak's least height in noise floors")
    add("--tolerance", **NUMBER, help="the fraction by which neighbouring periods may differ")
    add("--preset", choices=["default", "paper"], help="paper has a tolerance of 5%%")


def _of_oscillations(detectors: Any, name: str, purpose: str, method: str) -> Any:
    own = command(detectors, name, purpose, _EXAMPLE, module="oscillations", method=method)
    add_results(own, "TSV").add_argument(
        "--stimuli", metavar="TSV", help="BIDS events for that page, in place of the recording's"
    )
    add_recording(own)
    add = own.add_argument_group("the detector").add_argument
    add("--band", **RANGE, help="in Hz")
    add("--min-duration", **SECONDS, default=0.0, help="leave out shorter events")
    add("--min-cycles", **NUMBER, help="the fewest cycles of an event")
    add("--excess", **NUMBER, help="how far a whole event must stand out; higher gives fewer")
    add("--regularity", **NUMBER, help="the fraction by which the spacing of peaks may vary")
    return add


def _add_hfo(detectors: Any) -> None:
    add = _of_epilepsy(detectors, "hfo", "Ripples and fast ripples, told from spikes' ringing.")
    add("--band", **RANGE, help="in Hz; by default 80 to 500")
    add("--ica", action="store_true", help="remove muscle, and mark its events")
    add("--preset", choices=["default", "paper"], help="paper is the patent's way")
    add("--reference", metavar="JSON", help="what to judge pathological events by")
    add("--save-reference", metavar="JSON", help="write one from --onset-zone and --reference")


def _add_spikes(detectors: Any) -> None:
    add = _of_epilepsy(detectors, "spikes", "Interictal spikes.")
    add("--band", **RANGE, help=SUPPRESS)  # It only draws a warning: spikes are found by shape.
    add("--method", choices=["fpcm", "topography", "ica"], default="fpcm", help="by default fpcm")
    add("--rules", metavar="YAML", help="FPCM's widths and predicates")
    add("--show-rules", action=_ShowRules, nargs=0, help="print the default ones")
    add("--min-channels", **COUNT, help="on which a spike must be")


class _ShowRules(Action):
    def __call__(self, parser: ArgumentParser, *unused: Any) -> None:
        from cortiscope.detection.spike_rules import default_rules_text

        print(default_rules_text(), end="")
        parser.exit()


def _of_epilepsy(detectors: Any, name: str, purpose: str) -> Any:
    own = command(detectors, name, purpose, _EXAMPLE, module="epilepsy", detector=name)
    add = add_results(own, "TSV", "also write a page for a clinician").add_argument
    add("--annotations", metavar="FILE", help="also write .edf, or MNE's .txt")
    add("--onset-zone", **MANY, metavar="NAME", help="compare these contacts with the others")
    add("--criteria", **MANY, metavar="KEY=VALUE", help="for sites, as in rate=2 duration=0.02:")
    add = _with_montage(own)
    add("--threshold", **NUMBER, help="higher gives fewer events")
    return add


def _add_networks(detectors: Any) -> None:
    purpose = "The networks that form in a seizure, and which starts first."
    example = "seizure.edf --start 590 --stop 680 --out networks.tsv --report networks.html"
    own = command(detectors, "networks", purpose, example, module="networks")
    add_results(own, "TSV")
    add = _with_montage(own)
    add("--band", **RANGE, help="in Hz; by default 4 to 40")
    add("--start", **SECONDS, default=0.0, help="5 s or more before the seizure")
    add("--stop", **SECONDS, help="if negative, counted from the end")


def _with_montage(parser: ArgumentParser) -> Any:
    add_recording(parser)
    add = parser.add_argument_group("the detector").add_argument
    add(
        "--montage",
        choices=["recorded", "bipolar"],
        default="recorded",
        help="bipolar pairs neighbouring contacts by their names",
    )
    return add
