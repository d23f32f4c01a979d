"""What FPCM takes for a spike: the sizes of spline that it tries, and the predicates on the fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from features.epilepsy.predicates import Predicate
from features.errors import InputError, check_choice

MEANINGS = {
    "c1": "slope of the first line, per second, with the spike turned to point down",
    "c2": "the first line's level at the peak, from the baseline; the same as c4",
    "c3": "slope of the second line",
    "c4": "the second line's level at the peak",
    "c5": "curvature of the parabola, negative for a wave that points up",
    "c6": "the top of the parabola, from the baseline",
    "peak": "the spike's height",
    "rise": "height of its first flank",
    "fall": "height of its second flank",
    "width": "its width at half height, in seconds",
    "wave": "the slow wave's height: positive if it points away from the spike",
    "wave_duration": "in seconds",
    "wave_noise": "the SD that the background alone gives `wave`",
    "error": "what the two lines leave unexplained: RMS over `peak`",
    "snr": "how far the spike and its wave together stand out, in SDs of the background",
    "local_snr": "how far the spike alone stands out from the second on either side",
    "background": "the robust SD of the second on either side, above 3 Hz",
    "rival": "the next largest such peak within 0.2 s, as a share of this one",
    "unrest": "RMS of the fast activity just beside the spike, over `peak`",
    "jump": "the largest step between two samples, as a share of the height",
    "skew": "the steeper flank's slope over the other's",
    "amplitude": "the first flank's height in the unsmoothed signal, in microvolts",
    "sfreq": "the recording's rate, in Hz",
}
# Each with the reason for it.
PREDICATES = {
    "pointed": ("c1 < 0 and c3 > 0 and c4 < 0", "The lines meet in a peak, beyond the baseline."),
    "returns": ("min(rise, fall) > 0.3 * max(rise, fall)", "A step does not come back."),
    "brief": ("width < 0.085", "A blink is wider."),
    "gradual": (
        "jump < 0.8 or (sfreq < 250 and skew < 2 and width > 1 / sfreq + 0.0035)",
        "A pop rises within one sample. At a low rate so may a spike, but it falls as fast.",
    ),
    "slow_wave": (
        "wave > 0.17 * peak - 1.5 * wave_noise or (-wave > 0.2 * peak and fall > 0.85 * rise)",
        "A slow wave follows, as far as the noise lets one tell. Drop this to find bare spikes.",
    ),
    "taller": ("peak > 0.6 * abs(wave)", "The spike is not dwarfed by its wave."),
    "fits": ("error < 0.35", "The lines describe it."),
    "alone": ("rival < 0.7 and local_snr > 4", "It is not one crest of a rhythm."),
    "distinct": ("peak > 4 * background or local_snr > 6", "It breaks the activity around it."),
    "calm": ("unrest < 0.2", "It is not part of a burst of muscle."),
}
DEFAULTS: dict[str, Any] = {
    "polarity": "both",
    "widths": [0.02, 0.03, 0.045, 0.065, 0.09, 0.125],
    "waves": [0.15, 0.22, 0.32, 0.45],
    "threshold": 5.5,
    "min_channels": 1,
}
_SIGNS = {"both": (-1, 1), "negative": (-1,), "positive": (1,)}
_SECONDS, _MOST_SIZES = {"widths": (0.01, 0.25), "waves": (0.05, 1.0)}, 16


@dataclass(frozen=True)
class Rules:
    signs: tuple[int, ...]
    widths: tuple[float, ...]
    waves: tuple[float, ...]
    threshold: float
    min_channels: int
    predicates: tuple[Predicate, ...]

    @classmethod
    def of(cls, given: Mapping[str, Any] | None = None) -> Self:
        """A setting that is left out keeps its default. `predicates` replaces all of them."""
        given = {} if given is None else given
        known = [*DEFAULTS, "predicates"]
        if not isinstance(given, Mapping):
            raise InputError(f"The rules must be a mapping with some of: {', '.join(known)}.")
        if unknown := [str(key) for key in given if key not in known]:
            raise InputError(
                f"The rules have no setting {unknown[0][:40]}. They have: {', '.join(known)}."
            )
        own = DEFAULTS | {"predicates": {k: v[0] for k, v in PREDICATES.items()}} | dict(given)
        polarity = own["polarity"] if isinstance(own["polarity"], str) else _kind(own["polarity"])
        check_choice("polarity", polarity.strip().lower(), _SIGNS)
        return cls(
            _SIGNS[polarity.strip().lower()],
            _durations("widths", own["widths"]),
            _durations("waves", own["waves"]),
            checked_threshold(own["threshold"]),
            checked_count(own["min_channels"]),
            _predicates(own["predicates"]),
        )


def checked_threshold(value: Any) -> float:
    if not _is_number(value) or not 0 < value < float("inf"):
        raise InputError(f"threshold must be a number above 0, not {_kind(value)}.")
    return float(value)


def checked_count(value: Any) -> int:
    if not _is_number(value) or not value >= 1 or value % 1:
        raise InputError(f"min_channels must be a whole number from 1, not {_kind(value)}.")
    return int(value)


def _durations(name: str, values: Any) -> tuple[float, ...]:
    low, high = _SECONDS[name]
    values = values if isinstance(values, list | tuple) else [values]
    wrong = [own for own in values if not _is_number(own) or not low <= own <= high]
    if wrong or not 0 < len(values) <= _MOST_SIZES:
        raise InputError(
            f"{name} must list 1 to {_MOST_SIZES} durations in seconds, from {low:g} to {high:g}"
            + (f", and {_kind(wrong[0])} is not one." if wrong else ".")
        )
    return tuple(sorted(set(map(float, values))))


def _predicates(given: Any) -> tuple[Predicate, ...]:
    if isinstance(given, list | tuple):
        given = dict(enumerate(given, 1))
    if not isinstance(given, Mapping):
        raise InputError("predicates must be a list of conditions, or a name for each: `a: b > 1`.")
    for name, text in given.items():
        if not isinstance(text, str):
            raise InputError(
                f"The predicate {name} must be a condition such as `snr > 6`, not {_kind(text)}."
            )
        Predicate(str(name), text).check(MEANINGS)
    return tuple(Predicate(str(name), text) for name, text in given.items())


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _kind(value: Any) -> str:
    """Show a value, but not a nest of them, which YAML's aliases can make vast."""
    if value is None:
        return "nothing"
    return repr(value)[:40] if isinstance(value, Real | str) else f"a {type(value).__name__}"
