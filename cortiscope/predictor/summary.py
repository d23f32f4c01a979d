"""Sentences for a clinician: what a predictor found in a recording, and how far to trust it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.wording import (
    conditions,
    counted,
    duration,
    joined,
    listed,
    number,
    printable,
    share_in_words,
    subject_noun,
)
from cortiscope.predictor.archive import load
from cortiscope.predictor.card import INDISTINCT_STATES, Card
from cortiscope.predictor.doubts import TOO_FEW, doubt_of_score, doubt_opening
from cortiscope.predictor.episode_findings import (
    FoundEpisodes,
    describe_absence,
    describe_blind_spots,
    describe_episodes,
    describe_left_out,
    with_notable,
)
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.sleep import Night, stage_tally
from cortiscope.predictor.verdicts import GIVEN, VerdictTally
from decoders.smoothing import ASSUMED_WINDOWS
from features.arrays import Array
from features.errors import Note, warn
from features.quality import UNFAMILIAR, is_usable

MAX_UNFAMILIAR_SHARE = 0.5
"""With more of the signal unfamiliar, the rest is no result for the recording."""


class Finding(NamedTuple):
    headline: str
    explanation: str = ""
    losses: str = ""
    """How much of the signal was poor."""

    def __str__(self) -> str:
        return " ".join(filter(None, self))


class PredictionSummary:
    """Takes the table of windows a part at a time, and keeps only what the sentences need."""

    def __init__(self, predictor: Predictor, clock: float | None = None) -> None:
        """`clock` is the recording's, for the time of day of episodes."""
        self._predictor, self._clock = predictor, clock
        self._episodes = predictor.episode_tally() if predictor.classes else None
        self._verdict = VerdictTally(predictor)
        self.stages = stage_tally(predictor.classes)
        self._windows = self._usable = self._unfamiliar = 0
        self._counts = Counter[str]()
        self.against_probabilities = 0
        """The windows whose prediction is not the class with the highest probability."""
        self._sums = np.zeros(len(predictor.targets))
        self._minima = np.full(len(predictor.targets), np.inf)
        self._maxima = -self._minima

    def add(self, table: pd.DataFrame, guesses: Array | None = None) -> None:
        """`guesses` are those of `Predictions`, and count for episodes alone."""
        if self._episodes:
            self._episodes.add(table, guesses)
        self._verdict.add(table)
        if self.stages:
            self.stages.add(table)
        # An unfamiliar window may hold a guess, which counts for nothing.
        usable = table[is_usable(table["quality"])]
        predicted = usable.filter(regex="^prediction")
        self._windows += len(table)
        self._usable += len(predicted)
        self._unfamiliar += int((table["quality"] == UNFAMILIAR).sum())
        if not self._predictor.targets:
            self._counts.update(predicted["prediction"].value_counts().to_dict())
            self.against_probabilities += _count_against_probabilities(usable, self._predictor)
        elif len(predicted):
            self._sums += predicted.to_numpy().sum(axis=0)
            self._minima = np.minimum(self._minima, predicted.to_numpy().min(axis=0))
            self._maxima = np.maximum(self._maxima, predicted.to_numpy().max(axis=0))

    def __str__(self) -> str:
        return str(self.finding())

    def found(self) -> FoundEpisodes | None:
        return with_notable(self._episodes.episodes(), self._predictor) if self._episodes else None

    def finding(self, night: Night | None = None) -> Finding:
        """`night` is that of `stages`, with what a scorer and the recording add to it."""
        predictor, usable, unfamiliar = self._predictor, self._usable, self._unfamiliar
        if not (usable or unfamiliar):
            return Finding(
                f"None of the {counted(self._windows, 'window')} had good enough signal for a "
                "prediction."
            )
        no_result = unfamiliar > MAX_UNFAMILIAR_SHARE * (usable + unfamiliar)
        if verdict := None if self.stages else self._verdict.verdict():
            sentences = [verdict.headline, verdict.explanation]
            if verdict.outcome == "conclusive":
                sentences.append(self._of_windows())
        elif no_result:
            sentences = [_no_result(unfamiliar / (usable + unfamiliar))]
        elif self.stages:
            sentences = [*(night or self.stages.night()).finding()]
        elif predictor.card.target_mean is not None:
            estimate = number(self._sums[0] / usable, printable(predictor.target_units[0]))
            name = printable(predictor.targets[0])
            sentences = [f"The {name} is estimated at {estimate}.", self._of_windows()]
        else:
            sentences = [self._of_windows()]
        is_withheld = verdict.outcome not in GIVEN if verdict else no_result
        withheld = sentences[0] if is_withheld else ""
        sentences = self._with_episodes(sentences, bool(verdict), no_result)
        if not (withheld and sentences[0].startswith(withheld)):
            sentences[0] = doubt_opening(predictor) + sentences[0]
        if not predictor.card.distinct:
            sentences.append(INDISTINCT_STATES)
        faulty = self._windows - usable - unfamiliar
        windows = counted(faulty, "window").removeprefix("1 ")
        losses = f"Another {windows} had poor signal and no prediction." if faulty else ""
        return Finding(sentences[0], " ".join(filter(None, sentences[1:])), losses)

    def _with_episodes(self, sentences: list[str], is_verdict: bool, no_result: bool) -> list[str]:
        """Add the episodes that shares and verdicts would hide. Against a background, they lead."""
        if self.stages or not (self._episodes and (found := self.found())):
            return sentences
        predictor, clock = self._predictor, self._clock
        named, blind = describe_episodes(found, predictor, clock), ""
        faulty, unfamiliar = self._episodes.unjudged()
        if predictor.has_background:
            blind = describe_blind_spots(found.episodes, faulty, predictor, clock)
        elif is_verdict and not no_result:
            blind = describe_left_out(unfamiliar, clock)
        if no_result:
            return [*sentences, named, blind]
        if not predictor.has_background:
            return [f"{sentences[0]} {named}".strip(), *sentences[1:], blind]
        if is_verdict:
            averaged = [named, blind, "As an average over the whole recording:", *sentences]
            return averaged if named else [*sentences, blind]
        if not named and found.episodes.guessed.any():
            return [blind, f"In the rest: {describe_absence(predictor)}", *sentences]
        return [named or describe_absence(predictor), blind, *sentences]

    def _of_windows(self) -> str:
        predictor, windows = self._predictor, counted(self._usable, "window")
        if predictor.card.target_mean is not None:
            span = f"{number(self._minima[0])} to {number(self._maxima[0])}"
            return f"Its {windows} range from {span}."
        if predictor.targets:
            ranges = zip(predictor.target_units, self._minima, self._maxima, strict=True)
            parts = [
                f"{name} is estimated at {low:.3g} to {high:.3g} {unit}".strip()
                for name, (unit, low, high) in zip(predictor.targets, ranges, strict=True)
            ]
            return printable(f"In {windows}, {joined(parts, most=8)}.")
        ranked = sorted(predictor.classes, key=lambda name: -self._counts[name])
        parts = [f"{share_in_words(self._counts[n] / self._usable)} look like {n}" for n in ranked]
        return printable(f"Of {windows}, {joined(parts, most=8)}.")


def finding_of(table: pd.DataFrame, predictor: Predictor) -> Finding:
    """Sum up a whole table of windows, or of words."""
    if not predictor.spotter:
        summary = PredictionSummary(predictor)
        summary.add(table)
        return summary.finding()
    usable, unfamiliar = is_usable(table["quality"]), table["quality"] == UNFAMILIAR
    words = table["prediction"][usable]
    text = f"{doubt_opening(predictor)}Found {counted(len(words), 'word')}"
    text += f": {printable(listed(words, 12))}." if len(words) else "."
    unknown, poor = (table["duration"][rows].sum() for rows in (unfamiliar, ~usable & ~unfamiliar))
    return Finding(
        text,
        f"For {duration(unknown)}, the signal was too unfamiliar to tell." if unknown else "",
        f"For {poor:.0f} s, the signal was too poor to tell." if poor else "",
    )


def describe_rare_classes(windows: int) -> str:
    """Explain the rows that a reader of the table would take for a bug. Empty without any."""
    if not windows:
        return ""
    return (
        f"In {counted(windows, 'window')}, the prediction is not the class with the highest "
        "probability. That is intended: the probabilities allow for how common each class was in "
        "training, while the prediction treats all classes as equally common, so that rare ones "
        "are not overlooked."
    )


def _count_against_probabilities(usable: pd.DataFrame, predictor: Predictor) -> int:
    if not predictor.decoder.prevalence:
        return 0
    highest = usable[[f"p_{name}" for name in predictor.classes]].to_numpy(float).argmax(axis=1)
    return int((usable["prediction"] != np.array(predictor.classes)[highest]).sum())


def _no_result(unfamiliar_share: float) -> str:
    share = share_in_words(unfamiliar_share)
    return f"No result: {share} of the signal is unlike what the predictor was trained on."


def describe_hindsight(predictor: Predictor) -> str:
    text = "Smoothed with hindsight: each probability draws on later windows too"
    if not predictor.smoother:
        seconds = ASSUMED_WINDOWS * max(predictor.pipeline.window, predictor.pipeline.hop)
        text += f", with each state taken to last about {duration(seconds)}"
    return f"{text}. The predictor was tested without that, and a stream cannot do it."


def describe_performance(predictor: Predictor) -> str:
    card = predictor.card
    if card.discovered:
        return "Its states were found without labels, so no score says what they mean."
    if card.selection:
        adapted = "Before it was adapted: " if card.adaptation else ""
        return adapted + printable(card.selection)
    score = card.scores.get("correlation" if predictor.targets else "balanced_accuracy")
    if score is None:
        return "Its training gave no score."
    text = f"On {card.held_out} held out from training"
    if card.simulated:
        text += " (simulated)"
    if card.adaptation:
        text += ", before it was adapted"
    if predictor.targets:
        text += f", its estimates followed the truth with a correlation of {score:.2f}."
        if card.guess_mae is not None:
            text += f" They were {describe_error(predictor)}."
    elif by_event := _performance_by_event(card):
        text += f", it {by_event}. {_limits_by_event(card)}"
    else:
        tested = len(predictor.classes) - len(card.untested_classes)
        unit = "word" if predictor.spotter else printable(card.scored_by)
        text += (
            f", it was right for {score:.0%} of {unit}s, with each class counted equally. "
            f"Guessing gives {1 / tested:.0%}."
        )
    if card.untested_classes:
        text += f" It {_untested(card)}"
    too_few = card.verdict == TOO_FEW
    if card.verdict == "below chance":
        text += " That is below chance."
    if card.training_subjects:
        text += f" Each model that was scored knew {counted(card.training_subjects, 'subject')}."
    if card.split_by in ("session", "time"):
        few = " It had too little data to tell that from chance." if too_few else ""
        if card.scores_personal_models:
            text = f"This model of several people was never scored; each one's own was. {text}"
        return f"{text} It was not tested on a new person.{few}"
    if card.adaptation:
        return text
    doubt = ", too few to tell it from chance" if too_few else ""
    subjects = counted(len(card.subjects) - card.unscored_subjects, subject_noun(card.scored_by))
    return f"{text} That rests on {subjects}{doubt}."


def _untested(card: Card) -> str:
    classes = printable(joined(card.untested_classes, "or", 8))
    return f"was never tested on {classes}, and may miss that in any new recording."


def _performance_by_event(card: Card) -> str:
    """For a rare class, the share of windows that were right says next to nothing."""
    keys, clauses = ("events_found", "events", "false_alarms", "hours"), []
    for name, scores in card.event_scores.items():
        found, events, false, hours = (scores.get(key, [0])[0] or 0 for key in keys)
        # A rate alone would make a test of some minutes sound like one of a day.
        rate = f" ({24 * false / hours:,.1f} in 24 hours)" if false and hours else ""
        clauses.append(
            f"found {found:,.0f} of {events:,.0f} episodes of {printable(name)}, with "
            f"{counted(round(false), 'false alarm')} in {duration(3600 * hours)}{rate}"
        )
    return ", and ".join(clauses)


def _limits_by_event(card: Card) -> str:
    """Say how far the first of those shares can be trusted for the next person."""
    scores, sentences = next(iter(card.event_scores.values())), []
    if len(share := scores.get("event_sensitivity", [])) == 3 and None not in share:
        sentences.append(f"The share found may be {share[1]:.0%} to {share[2]:.0%} (95% interval).")
    having, missed = (
        scores.get(key, [0])[0] or 0 for key in ("subjects_with_events", "subjects_with_none_found")
    )
    if missed:
        sentences.append(f"It found none in {missed:.0f} of the {having:.0f} who had any.")
    caution = "Faint episodes are missed more often, so finding none does not rule one out."
    return " ".join([*sentences, caution])


def describe_confounds(predictor: Predictor) -> str:
    check = predictor.card.confound_check
    advice = " Answers for a new recording may be wrong." if check.taints else ""
    link = f"{joined(predictor.targets, most=4)} also went with"
    if predictor.classes:
        classes = " and ".join(predictor.classes) if len(predictor.classes) == 2 else "the classes"
        link = f"{classes} also differed in"
    return check.in_plain_words(printable(link)) + advice


def describe_error(predictor: Predictor) -> str:
    """Return a clause on how far the estimates of a number for each person or row were off."""
    card, unit = predictor.card, printable(predictor.target_units[0])
    error, guess = (number(mae or 0.0, unit) for mae in (card.scores["mae"], card.guess_mae))
    return f"off by {error} on average, and guessing the mean by {guess}"


def load_predictors(files: Mapping[str, Path]) -> dict[str, Predictor]:
    """Open each predictor, and warn of the doubts on its card."""
    predictors = {name: load(path) for name, path in files.items()}
    for name, predictor in predictors.items():
        warn_of_card(predictor, name if len(files) > 1 else "This predictor")
    return predictors


def warn_of_card(predictor: Predictor, name: str = "This predictor") -> None:
    for doubt in doubts_on_card(predictor, name):
        warn(doubt)


def doubts_on_card(predictor: Predictor, name: str = "This predictor") -> list[Note]:
    card = predictor.card
    doubts = []
    if card.confounds:
        text = f"{name} was trained with a confound. {describe_confounds(predictor)}"
        doubts.append(Note(text, "grave" if card.confound_check.taints else "minor"))
    doubts += [Note(f"{name} {clause}", "grave") for clause in _doubts_on_training(card)]
    if clause := doubt_of_score(predictor):
        unless = ", unless a test on this person shows that it works" if card.adaptation else ""
        doubts.append(Note(f"{name} {clause}. Do not rely on it{unless}.", "grave"))
    return doubts


def _doubts_on_training(card: Card) -> Iterator[str]:
    """Yield each as a clause that follows the predictor's name."""
    if card.simulated:
        yield "was trained on simulated data, and says nothing of real people."
    if card.where:
        yield (
            f"was trained only on {printable(conditions(card.where))}. It does not check that, and "
            "its predictions for any other signal mean nothing."
        )
    if card.untested_classes:
        yield _untested(card)
    if card.flags:
        yield f"{card.artefact_checks.suspicion}."
    if card.scores_personal_models and not card.adaptation:
        yield (
            "was trained on several people together, and was never scored: its card's scores are "
            "of a model for each person."
        )
