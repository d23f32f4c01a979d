"""The episodes that a finding names, since a share or a verdict would hide them.

Method: Episodes in the finding
-------------------------------
A share or a verdict is an average, which hides what is brief. With or without `--episodes`, the
finding and the page of `predict` therefore name some episodes. The timeline gives them a lane, and
shows each column's highest probability.

- A predictor with a background class names every episode, before any verdict.
- Another that judges windows names those of a class that fills under a fifth of this recording.
- One that judges whole people names such episodes if they last 10 s with a probability of 0.9. It
  also names the longest unfamiliar stretch, if that lasts 10 s.

If the probabilities take all classes as equally common, and no episode of a class is 0.1 above an
even guess, the finding calls them borderline. Sleep stages and discovered states are not named.
"""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from cortiscope.io.hypnograms import class_stages
from cortiscope.io.wording import counted, duration, elapsed, printable, time_of_day
from cortiscope.predictor.episodes import EpisodeTally
from cortiscope.predictor.verdicts import PersonPredictor, rule_of
from decoders.decisions import Spotter
from decoders.decoder import Decoder
from decoders.episodes import EpisodeRule, Episodes
from features.arrays import Array

_RARE_SHARE = 0.2
"""A class is rare if it has less than this share of the time in a recording's episodes."""
_MIN_SECONDS = 10.0
"""The least length of an electrographic seizure (Hirsch et al. 2021)."""
_MIN_PROBABILITY = 0.9
_BORDERLINE = 0.1
"""A probability that exceeds an even guess by less than this is borderline."""
_MAX_CLASSES = 3
_MAX_NAMED = 3


class _Predictor(PersonPredictor, Protocol):
    @property
    def decoder(self) -> Decoder: ...
    @property
    def spotter(self) -> Spotter | None: ...
    @property
    def has_background(self) -> bool: ...
    @property
    def episode_decision(self) -> EpisodeRule: ...
    def episode_tally(self) -> EpisodeTally: ...


class FoundEpisodes(NamedTuple):
    episodes: Episodes
    notable: Array
    """Marks those that the finding counts."""

    def strongest(self) -> Array:
        """Return all their indices by probability times length, with the notable ones first."""
        return np.lexsort([-self.episodes.probability * self.episodes.duration, ~self.notable])


def with_notable(episodes: Episodes, predictor: _Predictor) -> FoundEpisodes:
    """Mark every episode against a background, and otherwise those of a class that is rare here.

    The windows of a predictor that judges people waver between its classes, so its episodes must
    also be long and clear. Sleep stages have their hypnogram, and words their transcript.
    """
    if predictor.has_background:
        return FoundEpisodes(episodes, np.ones(len(episodes.onset), dtype=bool))
    seconds = np.bincount(episodes.label, episodes.duration * ~episodes.guessed)
    notable = (seconds < _RARE_SHARE * seconds.sum())[episodes.label] & ~episodes.guessed
    if rule_of(predictor) or predictor.card.scored_by != "window":
        notable &= episodes.duration >= max(_MIN_SECONDS, predictor.pipeline.window)
        notable &= episodes.probability >= _MIN_PROBABILITY
    if predictor.spotter or predictor.card.discovered or class_stages(predictor.classes):
        notable[:] = False
    return FoundEpisodes(episodes, notable)


def describe_episodes(found: FoundEpisodes, predictor: _Predictor, clock: float | None) -> str:
    """Name the notable episodes, the rarest class first. Empty if there is none."""
    episodes = found.episodes.subset(found.strongest()[: found.notable.sum()])
    episodes = episodes.subset(~episodes.guessed)
    of_classes = [episodes.subset(episodes.label == label) for label in np.unique(episodes.label)]
    of_classes.sort(key=lambda of_class: of_class.duration.sum())
    # Probabilities that allow for how rare a class is can be low in a clear episode.
    is_even = not predictor.decoder.prevalence
    sentences = []
    for of_class in of_classes[:_MAX_CLASSES]:
        name, count = printable(predictor.classes[of_class.label[0]]), len(of_class.onset)
        highest = of_class.probability.max()
        is_borderline = is_even and highest < 1 / len(predictor.classes) + _BORDERLINE
        text = f"Found {counted(count, 'episode')} of {name}"
        if is_borderline:
            text += f" (borderline, with a probability of {'up to ' * (count > 1)}{highest:.2f})"
        if count > _MAX_NAMED:
            text += f", {duration(of_class.duration.sum())} in all. The strongest"
            of_class = of_class.subset(np.arange(1))
        sentences.append(f"{text}: {_times(of_class, clock)}.")
    if others := [predictor.classes[of_class.label[0]] for of_class in of_classes[_MAX_CLASSES:]]:
        sentences.append(f"There are also episodes of {printable(', '.join(others[:12]))}.")
    return " ".join(sentences)


def describe_absence(predictor: _Predictor) -> str:
    names = [printable(predictor.classes[label]) for label in predictor.episode_decision.labels]
    which = f"of {' or '.join(names)}" if len(names) <= _MAX_CLASSES else "of any class"
    return f"Found no episode {which}."


def describe_blind_spots(
    episodes: Episodes, faulty: Episodes, predictor: _Predictor, clock: float | None
) -> str:
    """Say where an episode may lie that the predictor could not judge."""
    sentences = []
    if len((guessed := episodes.subset(episodes.guessed)).onset):
        longest = guessed.subset(np.argsort(-guessed.duration)[:_MAX_NAMED])
        names = " or ".join(dict.fromkeys(predictor.classes[label] for label in longest.label))
        more = f", and {rest:,} more" if (rest := len(guessed.onset) - _MAX_NAMED) > 0 else ""
        sentences.append(
            f"Unfamiliar signal may be {printable(names)}, and needs review: "
            f"{_times(longest, clock)}{more}."
        )
    ends = np.r_[-np.inf, episodes.onset + episodes.duration]
    within = ends[np.searchsorted(episodes.onset, faulty.onset, side="right")] > faulty.onset
    if longest_faulty := _longest(faulty.subset(~within), clock):
        sentences.append(
            f"An episode in poor signal would be missed, such as in the {longest_faulty}."
        )
    return " ".join(sentences)


def describe_left_out(unfamiliar: Episodes, clock: float | None) -> str:
    """Name the longest of the stretches that a verdict does not rest on."""
    if not (longest := _longest(unfamiliar, clock)):
        return ""
    return f"That leaves out unfamiliar signal, which needs review: above all {longest}."


def describe_beside_verdict(table: pd.DataFrame, predictor: _Predictor) -> str:
    """Name what a verdict on this table hides. A recording ends where the onsets stop rising."""
    if not predictor.classes or "onset" not in table:
        return ""
    numbers = np.cumsum(np.diff(table["onset"].to_numpy(float), prepend=np.inf) <= 0)
    sentences = []
    for number, windows in table.groupby(numbers):
        tally = predictor.episode_tally()
        tally.add(windows)
        found, (faulty, unfamiliar) = with_notable(tally.episodes(), predictor), tally.unjudged()
        named = [describe_left_out(unfamiliar, None), describe_episodes(found, predictor, None)]
        if predictor.has_background:
            named.append(describe_blind_spots(found.episodes, faulty, predictor, None))
        if text := " ".join(filter(None, named)):
            sentences.append(f"In recording {number}: {text}" if numbers[-1] > 1 else text)
    return " ".join(sentences)


def _longest(stretches: Episodes, clock: float | None) -> str:
    """Return the length and time of the longest, if it is long enough to hold a seizure."""
    stretches = stretches.subset(stretches.duration >= _MIN_SECONDS)
    return _times(stretches.subset(np.argsort(-stretches.duration)[:1]), clock)


def _times(episodes: Episodes, clock: float | None) -> str:
    doubtful = (2 * episodes.unscored > episodes.duration) & ~episodes.guessed
    rows = zip(episodes.onset, episodes.duration, doubtful.tolist(), strict=True)
    return "; ".join(
        f"{duration(length)} from {elapsed(onset)}"
        + (f" ({time_of_day(clock + onset)} by the clock)" if clock else "")
        + (", mostly in poor or unfamiliar signal" if is_doubtful else "")
        for onset, length, is_doubtful in sorted(rows)
    )
