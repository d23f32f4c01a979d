"""When the lights went off and on, by the marks of a recording or of its hypnogram.

Method: Lights off and on
-------------------------
Sleep statistics cover the time from the first `Lights off` to the last `Lights on`. With only one
of them, the other end is that of the stages. The marks may be spelt in any case, and as `Lights
out`, `Licht aus` or `Licht an`.

`predict` and `cortiscope.sleep_statistics` take them from the scorer's file, or else from the
recording's annotations. `train` and `evaluate` take the recording's. They apply to the predicted
and the scored stages alike, and kappa and the drawn hypnograms still cover all that has a stage.

Marks that would leave out over a fifth of the sleep are ignored, since they bound no night. Those
of an animal house's light cycle are an example. The scorer's sleep counts, if there is a scorer.
"""

import math
import re
from collections.abc import Iterable

from cortiscope.io.recording import Event
from features.sleep.hypnogram import STAGES, WAKE, Hypnogram

Lights = tuple[float, float]
"""The seconds at which they went off and on. An end that is not marked is infinite."""

_MARK = re.compile(
    r"(comment/|stimulus/)*(lights?|licht)[\s_-]*((?P<off>off|out|aus)|on|an|ein)[.!]?", re.I
)
_MIN_SHARE_OF_SLEEP = 0.8


def marked_lights(events: Iterable[Event]) -> Lights | None:
    """Return None if no event marks them."""
    marks = sorted(
        (event.onset, bool(match["off"]))
        for event in events
        if (match := _MARK.fullmatch(event.label.partition("@@")[0].strip()))
    )
    if not marks:
        return None
    off = next((onset for onset, is_off in marks if is_off), -math.inf)
    last, ends_dark = marks[-1]
    return off, math.inf if ends_dark else last


def bound_the_night(lights: Lights, hypnogram: Hypnogram) -> bool:
    """Tell whether some stages lie between the marks, and with them nearly all the sleep."""

    def sleep(part: Hypnogram) -> float:
        return sum(end - start for start, end in part.spans(set(STAGES) - {WAKE}))

    dark = in_the_dark(hypnogram, lights)
    return bool(dark.present) and sleep(dark) >= _MIN_SHARE_OF_SLEEP * sleep(hypnogram)


def in_the_dark(hypnogram: Hypnogram, lights: Lights | None) -> Hypnogram:
    """Cut a hypnogram to the time between the marks, if there are any."""
    if lights is None:
        return hypnogram
    first, last = hypnogram.edges[[0, -1]].tolist()
    off, on = (min(max(seconds, first), last) for seconds in lights)
    return hypnogram.between(off, on)
