"""The arguments of `detect` and its detectors."""

from argparse import SUPPRESS, Action, ArgumentParser
from typing import Any

from cortiscope.cli.arguments.common import (
    COUNT,
    MANY,
    NUMBER,
    RANGE,
    REPEATED,
    SECONDS,
    add_command,
    add_recording,
    add_results,
)

_DETECT_EXAMPLE = "new.edf --out events.tsv --report events.html"


def add_detect(commands: Any) -> None:
    parser = add_command(
        commands, "detect", "Find oscillations, spindles, ripples or spikes in a recording."
    )
    detectors = parser.add_subparsers(title="detectors", required=True, metavar="DETECTOR")
    for add in (
        _add_cyclic,
        _add_peaks,
        _add_spindles,
        _add_hfo,
        _add_spikes,
        _add_seizure_networks,
    ):
        add(detectors)


def _add_cyclic(detectors: Any) -> None:
    purpose = "Rhythms above the 1/f noise, without their harmonics (CHO)."
    defaults = {"band": "1 to 40", "cycles": "2", "excess": "8", "regularity": "0.3"}
    add = _add_oscillation_detector(detectors, "oscillations", purpose, defaults)
    add(
        "--threshold",
        **NUMBER,
        help="a time-frequency box's least power, in SDs above the background; by default 2",
    )
    add(
        "--agreement",
        **NUMBER,
        help="Hz by which the autocorrelation may differ from the box; by default 1",
    )


def _add_peaks(detectors: Any) -> None:
    purpose = "Trains of like peaks: quick, and with nested rhythms too."
    defaults = {
        "band": "1 to between 100 and 300, by the rate",
        "cycles": "3, or 2 with paper",
        "excess": "6",
        "regularity": "0.25",
    }
    add = _add_oscillation_detector(detectors, "peaks", purpose, defaults)
    add(
        "--threshold",
        **NUMBER,
        help="a peak's least height in noise floors; by default 0.05, or 0.1 with paper",
    )
    add(
        "--tolerance",
        **NUMBER,
        help="the fraction by which periods may differ; by default 0.4, or 0.05 with paper",
    )


def _add_detector(
    detectors: Any, name: str, purpose: str, *results: tuple[str, dict[str, Any]]
) -> Any:
    """Add what every detector of events takes, and any further options for its `results`."""
    parser = add_command(detectors, name, purpose, _DETECT_EXAMPLE, run="detect.run", detector=name)
    add = add_results(parser, "TSV").add_argument
    add(
        "--annotations",
        metavar="FILE",
        help="also write the events for mne.read_annotations, as EDF+ (.edf) or .txt",
    )
    for option, settings in results:
        add(option, **settings)
    add_setting = _add_recording_and_montage(parser, "study.detect")
    add = parser.add_argument_group("sleep stages").add_argument
    add(
        "--hypnogram",
        metavar="FILE",
        help="a file of stages, a table that predict wrote, or the word annotations",
    )
    add(
        "--stage-seconds",
        **SECONDS,
        help="the length of each stage in a list with no times; by default 30",
    )
    add(
        "--stages",
        **MANY,
        metavar="STAGE",
        help="search only these, or NREM, sleep or all; by default all, or N2 N3 for spindles",
    )
    add("--column", metavar="NAME", help="the hypnogram's column, if it has several of stages")
    add("--offset", **SECONDS, help="seconds to add to the times of the hypnogram and marks")
    add = parser.add_argument_group("scoring against experts").add_argument
    add(
        "--marks",
        **REPEATED,
        metavar="FILE",
        help="the experts' events, or the word annotations; once for each file",
    )
    add(
        "--marked",
        **{**RANGE, "metavar": ("START", "STOP")},
        help="score only the seconds that the experts reviewed",
    )
    add(
        "--mark-label",
        **REPEATED,
        metavar="LABEL",
        help="which events are marks, once for each label; by default those named as sought",
    )
    add("--mark-overlap", **NUMBER, help="the least intersection over union; by default 0.2")
    add(
        "--mark-tolerance",
        **SECONDS,
        help="by which an instant may be off; by default 0.25, spikes 0.1 and ripples 0.02",
    )
    return add_setting


def _add_oscillation_detector(
    detectors: Any, name: str, purpose: str, defaults: dict[str, str]
) -> Any:
    stimuli = {
        "metavar": "TSV",
        "help": "BIDS events for the page, in place of the recording's annotations or triggers",
    }
    add = _add_detector(detectors, name, purpose, ("--stimuli", stimuli))
    add("--band", **RANGE, help=f"in Hz; by default {defaults['band']}")
    add("--preset", choices=["default", "paper"], help="paper is the published method alone")
    add("--min-duration", **SECONDS, default=0.0, help="leave out events that last fewer seconds")
    add(
        "--min-cycles",
        **NUMBER,
        help=f"the fewest cycles of an event; by default {defaults['cycles']}",
    )
    add(
        "--excess",
        **NUMBER,
        help=f"how far a whole event must stand out; by default {defaults['excess']}",
    )
    add(
        "--regularity",
        **NUMBER,
        help=f"the fraction by which peaks' spacing may vary; by default {defaults['regularity']}",
    )
    return add


def _add_spindles(detectors: Any) -> None:
    purpose = "Sleep spindles, with their phase on the slow oscillation."
    add = _add_detector(detectors, "spindles", purpose)
    add("--band", **RANGE, help="in Hz; by default 11 to 16")
    add("--threshold", **NUMBER, help="the least score in dB over the background; by default 7")
    add(
        "--min-duration",
        **SECONDS,
        help="leave out spindles that last fewer seconds; by default 0.5",
    )
    add(
        "--min-slow-amplitude",
        **NUMBER,
        help="µV from which a slow wave counts in the coupling; by default 40",
    )


def _add_hfo(detectors: Any) -> None:
    add = _add_epilepsy_detector(
        detectors, "hfo", "Ripples and fast ripples, told from spikes' ringing."
    )
    add("--band", **RANGE, help="in Hz; by default 80 to 500, or to 250 if the rate is under 1250")
    add("--threshold", **NUMBER, help="in medians of the background; by default 5")
    add(
        "--ica",
        action="store_true",
        help="remove muscle by ICA, and mark the events that go with it as false ripples",
    )
    add(
        "--reference",
        metavar="JSON",
        help="a reference set that judges which events are pathological",
    )
    add(
        "--save-reference",
        metavar="JSON",
        help="write a reference set: that of --reference, plus these events by --onset-zone",
    )


def _add_spikes(detectors: Any) -> None:
    add = _add_epilepsy_detector(detectors, "spikes", "Interictal spikes.")
    add("--band", **RANGE, help=SUPPRESS)  # It only draws a warning: spikes are found by shape.
    add(
        "--method",
        choices=["fpcm", "topography", "ica"],
        default="fpcm",
        help="fpcm, the default, matches a spike and its slow wave; topography needs no wave",
    )
    meaning = "by default 5.5 SDs for fpcm, 4.5 SDs for ica, and a volume of 22 for topography"
    add("--threshold", **NUMBER, help=meaning)
    add("--rules", metavar="YAML", help="a file of rules for fpcm: its widths and predicates")
    add(
        "--show-rules",
        action=_ShowRules,
        nargs=0,
        help="print the default rules, with their reasons",
    )
    add(
        "--min-channels",
        **COUNT,
        help="keep only spikes that peak on so many channels within 50 ms; by default 1",
    )


class _ShowRules(Action):
    def __call__(self, parser: ArgumentParser, *unused: Any) -> None:
        from cortiscope.detection.files import default_rules_text

        print(default_rules_text(), end="")
        parser.exit()


def _add_epilepsy_detector(detectors: Any, name: str, purpose: str) -> Any:
    add = _add_detector(detectors, name, purpose)
    add(
        "--onset-zone",
        **MANY,
        metavar="NAME",
        help="contacts or pairs of the seizure onset zone, to compare with the others",
    )
    add(
        "--criteria",
        **MANY,
        metavar="KEY=VALUE",
        help="what a channel needs to be named as a site, as in rate=2 duration=0.02:0.1",
    )
    add("--preset", choices=["default", "paper"], help="paper is the published method alone")
    return add


def _add_seizure_networks(detectors: Any) -> None:
    purpose = "The networks that form in a seizure, and which starts first."
    example = "seizure.edf --start 590 --stop 680 --out networks.tsv --report networks.html"
    parser = add_command(detectors, "networks", purpose, example, run="seizure_networks.run")
    add_results(parser, "TSV")
    add = _add_recording_and_montage(parser)
    add("--band", **RANGE, help="in Hz; by default 4 to 40")
    add(
        "--start",
        **SECONDS,
        default=0.0,
        help="the second to start at, 5 s or more before the seizure; by default 0",
    )
    add(
        "--stop",
        **SECONDS,
        help="the second to stop at, counted from the end if negative; by default the end",
    )
    add("--study", action=_RefuseStudy, help=SUPPRESS)


class _RefuseStudy(Action):
    def __call__(self, parser: ArgumentParser, *unused: Any) -> None:
        parser.exit(
            2,
            "error: detect networks takes no --study, since it reads one seizure at a time. Run it "
            "once for each seizure, with its recording, --start and --stop.\n",
        )


def _add_recording_and_montage(parser: ArgumentParser, for_study: str = "") -> Any:
    add_recording(parser, for_study)
    add = parser.add_argument_group("the detector").add_argument
    meaning = "bipolar pairs neighbouring contacts by their names; by default recorded"
    add("--montage", choices=["recorded", "bipolar"], default="recorded", help=meaning)
    return add
