"""The sentences that explain one window. They claim no more than occlusion shows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.channels import display_name
from cortiscope.io.wording import counted, joined, listed
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.repairs import CAUSE_WORDS
from cortiscope.studies.reconstruction import NO_FAULTS, OTHER_REFERENCE, PAIRS
from cortiscope.studies.windower import Batch
from decoders.explain.flags import EYE_HZ, MUSCLE_HZ, NEAR_MUSCLE_HZ
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.bandpower import BANDS, band_name
from features.quality import ARTEFACT, MARKED, REASONS, REPAIRED, UNFAMILIAR

NO_PREDICTOR = "This run has no stored predictor, so its windows cannot be explained."
RARE_CLASS = (
    "The prediction is not the likeliest class, since it treats all classes as equally common. The "
    "probabilities allow for how common each was in training."
)
NO_DONOR = "The recording has no other usable window to compare this one with."

_FAULTS = {
    "missing": "samples are missing",
    "flat": "the signal is flat",
    "clipped": "the signal is clipped",
    MARKED: "the file marks it as bad",
    ARTEFACT: "it has a large artefact",
}
_ARTEFACTS = {
    "eyes": f"slow activity (up to {EYE_HZ:g} Hz) beside the eyes, where blinks and eye movements",
    "muscle": (
        f"fast activity (from {MUSCLE_HZ:g} Hz, or {NEAR_MUSCLE_HZ:g} Hz at the rim of the scalp), "
        "where tense muscles"
    ),
}
_MOST_NAMED = 3
_MIN_STANDARD_ERRORS = 2.0
_LEAST_SHARE = 0.1
_MOST = 0.5
_ARTEFACT_SHARE = 1 / 3


class Part(NamedTuple):
    """A channel or a band, and its effect against each donor."""

    name: str
    effects: Array
    detail: str = ""

    @property
    def is_steady(self) -> bool:
        """Whether the effect is much the same whichever window it is compared with."""
        error = self.effects.std() / np.sqrt(max(len(self.effects) - 1, 1))
        return bool(abs(self.effects.mean()) > _MIN_STANDARD_ERRORS * error)

    def describe(self) -> dict[str, Any]:
        effect = float(self.effects.mean())
        return {
            "name": self.name,
            "detail": self.detail,
            "effect": effect,
            "steady": self.is_steady,
        }


class DonorComparison(NamedTuple):
    """Of one window with its donors, in one class's log odds or one target's estimate."""

    output: str
    is_number: bool
    is_high: bool
    """Whether the window was given this class, or an estimate above the recording's median."""
    differ: bool
    """Whether the donors were judged otherwise."""
    donors: int
    whole: float
    """How far the window's score lies above theirs."""
    least: float

    @property
    def is_clear(self) -> bool:
        return self.whole * (1 if self.is_high else -1) > self.least

    def share(self, part: Part) -> float:
        return float(part.effects.mean()) / self.whole


def no_window(held_out: bool) -> str:
    return "No held-out window lies here." if held_out else "The predictor has no window here."


def band_parts(effects: Mapping[str, Array], pipeline: Pipeline) -> list[Part]:
    highest = max(sampling.max_frequency for sampling in pipeline.samplings)
    return [
        Part(name, effect, band_name(BANDS[name][0], min(BANDS[name][1], round(highest))))
        for name, effect in effects.items()
    ]


def summary(comparison: DonorComparison, channels: Sequence[Part], bands: Sequence[Part]) -> str:
    output, is_high = comparison.output, comparison.is_high
    if comparison.is_number:
        opening = f"What {'raises' if is_high else 'lowers'} the estimate of {output} here"
    elif comparison.differ:
        opening = f"What speaks {'for' if is_high else 'against'} {output} here"
    else:
        opening = f"What makes {output} {'more' if is_high else 'less'} likely here than elsewhere"
    if not comparison.is_clear:
        return (
            "Nothing stands out. By itself, this window gives much the same answer as those that "
            "it was compared with."
        )
    (in_bands, is_narrow), (on, is_focal) = (_leading(comparison, one) for one in (bands, channels))
    what = f"mostly in {in_bands}" if is_narrow else _led("in several bands", in_bands)
    where = f"mostly on {on}" if is_focal else _led("on several channels", on)
    return (
        f"{opening} lies {what}, and {where}." if len(channels) > 1 else f"{opening} lies {what}."
    )


def _led(text: str, leaders: str) -> str:
    return f"{text} (led by {leaders})" if leaders else text


def _leading(comparison: DonorComparison, parts: Sequence[Part]) -> tuple[str, bool]:
    """Name the parts that did the most, and tell whether they did most of it."""
    ranked = sorted(parts, key=comparison.share, reverse=True)
    shares = np.array([max(comparison.share(part), 0) for part in ranked])
    least = max(shares[0] / 2, _LEAST_SHARE)
    named = [
        n for n, part in enumerate(ranked[:_MOST_NAMED]) if shares[n] >= least and part.is_steady
    ]
    is_few = 2 * len(named) <= max(len(parts), 2)
    is_most = is_few and shares[named].sum() >= _MOST * max(shares.sum(), 1)
    return joined([ranked[n].name for n in named]), bool(is_most)


def artefact_cautions(comparison: DonorComparison, effects: Mapping[str, Array]) -> list[str]:
    found = []
    for part in map(Part, effects, effects.values()) if comparison.is_clear else ():
        if part.is_steady and (share := comparison.share(part)) >= _ARTEFACT_SHARE:
            found.append(
                f"{'Most' if share > _MOST else 'Part'} of the effect lies in "
                f"{_ARTEFACTS[part.name]} show. The brain has such activity too, so look at the "
                "traces."
            )
    return found


def cautions(quality: str, batch: Batch | None, unfamiliar: str, answered: bool) -> list[str]:
    """Say what is wrong with a window. `batch` holds just that, and `unfamiliar` says how it is."""
    found = []
    if quality in REASONS:
        channels = listed(map(display_name, batch.faults), 6) if batch else ""
        where = f" on {channels}" if channels else ""
        found.append(f"This window has no prediction, since {_FAULTS[quality]}{where}.")
    if quality == UNFAMILIAR:
        fate = "Its prediction is only a guess." if answered else "It has no prediction."
        found.append(
            "This window is unlike all that the predictor was trained on"
            f"{f': {unfamiliar}' if unfamiliar else ''}. {fate} It may be a fault or something "
            "clinical, so look at the traces."
        )
    losses = batch.windows.losses if batch else None
    if (loss := None if losses is None else losses[0]) or quality == REPAIRED:
        whole = {PAIRS: "the montage", OTHER_REFERENCE: "the reference"}
        causes = [
            whole.get(cause) or f"{name} ({CAUSE_WORDS.get(cause, cause)})"
            for name, cause in (loss.causes if loss else ())
            if cause not in NO_FAULTS
        ]
        found.append(
            f"This window was repaired: {listed(causes, 6) or 'part of it'} had to be estimated "
            "from the rest of the signal."
        )
    return found


def method(comparison: DonorComparison, predictor: Predictor) -> list[str]:
    """Say what was explained, and what that leaves out."""
    output, is_high, decoder = comparison.output, comparison.is_high, predictor.decoder
    if comparison.is_number:
        which = f"with {'low' if is_high else 'high'} estimates"
    elif comparison.differ:
        verb = "was" if comparison.donors == 1 else "were"
        which = f"that {verb} not given {output}" if is_high else f"that {verb} given {output}"
    else:
        which = f"in which {output} was {'least' if is_high else 'most'} likely"
    lines = [
        f"Each channel and band was swapped for that of {counted(comparison.donors, 'window')} of "
        f"this recording {which}. A bar is the mean change in "
        f"{'the estimate' if comparison.is_number else 'log odds'}, and is pale if it varied "
        "much between those. Activity can count by being stronger or weaker than in them."
    ]
    if not (comparison.differ or comparison.is_number):
        lines.append(
            f"The predictor gave {output} to {'(nearly) all' if is_high else 'none'} of this "
            "recording. What all its windows share cannot show here, and may be the main reason."
        )
    if any(member.has_state for member in decoder.members):
        lines.append(
            "The predictor also draws on the neighbouring windows. The nearest were given to it "
            "unchanged, so the bars show only what this window adds."
        )
    if decoder.has_state or decoder.decision:
        lines.append("The bars are of this window's own answer, before any smoothing over time.")
    return lines
