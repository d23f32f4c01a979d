"""Applying a trained model to a new recording."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Annotated, Any, Self

import pandas as pd
from annotated_types import MaxLen

from cortiscope.io.hypnograms import class_stages
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.predictor.amplitudes import AmplitudeCheck
from cortiscope.predictor.calibration import Calibrator
from cortiscope.predictor.card import Card
from cortiscope.predictor.doubts import doubt_opening
from cortiscope.predictor.episode_findings import describe_beside_verdict
from cortiscope.predictor.episodes import EpisodeTally, episode_table, word_episodes
from cortiscope.predictor.reading import WindowReader, open_recordings
from cortiscope.predictor.recognition import warn_if_trained_on
from cortiscope.predictor.tables import Predictions, WindowPredictor, transcribe
from cortiscope.predictor.unfamiliar import UnfamiliarStretches
from cortiscope.predictor.verdicts import GIVEN, PersonVerdict, VerdictTally, rule_of
from cortiscope.studies.montage import Montage
from cortiscope.studies.reconstruction import assumed_repair, reads_scalp
from decoders.calibration import Spread
from decoders.decisions import Spotter
from decoders.decoder import Decoder
from decoders.episodes import EpisodeRule, background_of
from decoders.familiarity import Familiarity, measures_for
from decoders.preprocessing import Pipeline, Sampling
from decoders.repair import Repair
from decoders.smoothing import MarkovSmoother
from decoders.verdicts import VerdictRule
from features.arrays import Array
from features.errors import InputError, silenced_warnings, warn
from features.stored import Key, part, require

Observer = Callable[[Predictions], None]
"""Is called for each batch of windows."""


@part("predictor")
@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    """A trained decoder with its preprocessing and its model card.

    Get one from [`load`](#load), and do not build it yourself. Predicting from a file imports
    neither scikit-learn, torch, Hydra nor MLflow. Networks run in ONNX Runtime, whose telemetry is
    off unless you set `ORT_DISABLE_TELEMETRY` yourself. Bad input raises `InputError`, and doubts
    are an `InputWarning`.

    Parameters
    ----------
    classes
        The names of the classes, in the order of the table's `p_<class>` columns.
    pipeline
        Its `channels`, their preprocessing, and its `window` and `hop` in seconds.
    decoder, baseline
        The fitted model, and the band-power model that was trained beside it.
    card
        Its `purpose`, `scores` and training data: see [the model card](formats.md#model-card).
    targets, target_units
        The continuous variables that it estimates, if it has no classes, and their units.
    amplitudes, spread, baseline_sampling, feature_means, baseline_means
        As in [the stored format](formats.md#predictor).
    verdict_rule, familiarity, episode_rule
        Its rules for a person's verdict, unfamiliar signal and episodes, if it has them.

    Examples
    --------
    >>> import cortiscope
    >>> predictor = cortiscope.load("predictor.zip")
    >>> table = predictor.predict("new.edf")
    >>> table[["onset", "duration", "prediction", "quality"]].iloc[[0, -1]]
        onset  duration prediction quality
    0     0.0       2.0       open      ok
    18   18.0       2.0     closed      ok
    >>> predictor.episodes("new.edf")[["onset", "duration", "trial_type"]].tail(1)
       onset  duration trial_type
    7   12.5       7.5     closed
    """

    classes: Annotated[list[str], Key("classes"), MaxLen(100_000)]
    pipeline: Annotated[Pipeline, Key("pipeline")]
    decoder: Annotated[Decoder, Key("decoder")]
    baseline: Annotated[Decoder, Key("baseline")]
    card: Annotated[Card, Key("card")]
    targets: Annotated[list[str], Key("targets"), MaxLen(100_000)] = field(default_factory=list)
    """The continuous variables that it estimates, if it has no `classes`."""
    target_units: Annotated[list[str], Key("target_units")] = field(default_factory=list)
    amplitudes: Annotated[dict[str, float], Key("amplitudes")] = field(default_factory=dict)
    """The median SD in training of each channel or pair that it reads, in that one's unit."""
    spread: Annotated[Spread | None, Key("spread")] = None
    """How much a training person's outputs varied. Calibration data must vary about as much."""
    baseline_sampling: Annotated[Sampling | None, Key("baseline_sampling")] = None
    """If there is none, the baseline reads the signal as the decoder's first member does."""
    feature_means: Annotated[list[Array], Key("feature_means")] = field(default_factory=list)
    baseline_means: Annotated[list[Array], Key("baseline_means")] = field(default_factory=list)
    """For words, `feature_means` and this hold each member's mean features over the sliding windows
    of training. Recalibration moves a later day's mean features to these."""
    verdict_rule: Annotated[VerdictRule | None, Key("verdict_rule")] = None
    """It has one if each of its training subjects had one label or one number."""
    familiarity: Annotated[Familiarity | None, Key("familiarity")] = None
    """What its training windows looked like. Without it, no window is found `unfamiliar`."""
    episode_rule: Annotated[EpisodeRule | None, Key("episode_rule")] = None
    """The rule that its training chose, if any. `episode_decision` supplies a default."""

    @property
    def baseline_pipeline(self) -> Pipeline:
        sampling = self.baseline_sampling
        return self.pipeline.with_sampling(sampling) if sampling else self.pipeline

    @property
    def calibration(self) -> str:
        """`subject` if it needs unlabelled data of each new person, and otherwise `none`."""
        return "subject" if self.decoder.needs_calibration else "none"

    @property
    def spotter(self) -> Spotter | None:
        return self.decoder.decision

    @property
    def smoother(self) -> MarkovSmoother | None:
        return self.decoder.smoother

    @cached_property
    def episode_decision(self) -> EpisodeRule:
        """Its rule for episodes, or else the rule that takes each run of a predicted class."""
        if self.episode_rule:
            return self.episode_rule
        classes, card = self.classes, self.card
        # With a label for each person or row, the commonest label is no background of the others.
        by_window = card.scored_by == "window" and not rule_of(self)
        windows = [card.windows.get(name, 0) if by_window else 0 for name in classes]
        no_background = card.discovered or self.spotter or class_stages(classes)
        background = None if no_background else background_of(classes, windows, card.positive)
        return EpisodeRule.of_runs(len(classes), background, self.pipeline.window)

    @property
    def has_background(self) -> bool:
        """Whether some of its classes come as episodes, against a background of the others."""
        return bool(self.classes) and len(self.episode_decision.labels) < len(self.classes)

    @property
    def why_no_hindsight(self) -> str:
        """A clause on why it cannot be smoothed with hindsight. Empty if it can."""
        if self.targets or self.spotter:
            return f"this predictor gives {'numbers' if self.targets else 'words'}, and no states"
        if rule_of(self):
            return "this predictor judges whole people, and was tested without it"
        return ""

    @cached_property
    def repair(self) -> Repair | None:
        """The model by which a lost input is estimated from the others.

        A predictor of an earlier release has fitted none. On the scalp, it is given one from the
        electrodes' positions.
        """
        fitted = self.decoder.members[0].repair
        return fitted or (assumed_repair(self.pipeline) if reads_scalp(self.pipeline) else None)

    @property
    def amplitude_check(self) -> AmplitudeCheck:
        return AmplitudeCheck(self.pipeline, self.amplitudes, self.card.amplitude, self.repair)

    @property
    def reader(self) -> WindowReader:
        return WindowReader(self.pipeline, self.repair, self.amplitude_check)

    @property
    def calibrator(self) -> Calibrator:
        return Calibrator(
            self.decoder, self.familiarity, self.spread, self.reader, self.classes, self.targets
        )

    def montage(self, recording: Recording) -> Montage:
        """Raises a `MissingChannelError` if channels are absent, and cannot be estimated."""
        return self.reader.montage(recording)

    def predict(
        self,
        recording: Any,
        *,
        calibrate: Any = None,
        sfreq: float | None = None,
        unit: str | None = None,
        rename: Mapping[str, str] | None = None,
        threshold: float | None = None,
        use_bad_channels: bool = False,
        encoding: str | None = None,
        guess: bool = False,
        hindsight: bool = False,
    ) -> pd.DataFrame:
        """Return a row for each window of a recording.

        Channels are found by name, and brought to the predictor's rate and unit. An absent or
        faulty electrode is estimated from the others where that is possible.

        Parameters
        ----------
        recording : path, Recording, mne.io.Raw or mne.Epochs
            The signal. A file is read a part at a time.
        calibrate : one recording, or a list of them
            Unlabelled signal of the same person, for a predictor with `calibration=subject`. It
            must [span the states](methods.md#checking-calibration-data).
        sfreq, unit, rename
            As for [`read`](#read). They apply to `calibrate` too.
        threshold
            For a predictor of words, the probability that a word needs. By default its own.
        use_bad_channels
            If true, channels that the recording marks as bad are read, and not estimated.
        encoding
            That of a text file. By default UTF-8.
        guess
            If true, an [unfamiliar](methods.md#unfamiliar-signal) window gets the decoder's guess.
        hindsight
            If true, [later windows smooth earlier ones](methods.md#smoothing-with-hindsight), and
            `table.attrs` says so.

        Returns
        -------
        pandas.DataFrame
            The [predictions](formats.md#predictions): `onset` and `duration` in seconds,
            `prediction`, `p_<class>` and `quality`. A predictor of words has a row for each word.
        """
        spotter = self.with_threshold(threshold).spotter
        first, *others = open_recordings(
            recording, calibrate, use_bad_channels, sfreq, unit, rename, encoding
        )
        unfamiliar = UnfamiliarStretches(self.pipeline)
        tables = self.tables(first, others, unfamiliar.add, guess=guess, hindsight=hindsight)
        if spotter:
            table = transcribe(tables, self.classes, self.pipeline, spotter).words
        else:
            table = pd.concat(list(tables), ignore_index=True).infer_objects()
        unfamiliar.warn(first.name)
        if hindsight:
            table.attrs["smoothing"] = "hindsight"
        return table

    def episodes(
        self, recording: Any, *, guess: bool = False, hindsight: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Return a row for each episode, as `cortiscope predict --episodes` writes them.

        Parameters
        ----------
        recording : path, Recording, mne.io.Raw or mne.Epochs
            The signal.
        guess
            If true, episodes that lie wholly in unfamiliar signal are returned too, and the column
            `quality` marks them.
        hindsight
            As for `predict`.
        **options
            The other keywords of `predict`. Here `threshold` also replaces that of a
            [rule for episodes](methods.md#choosing-the-rule-for-episodes).

        Returns
        -------
        pandas.DataFrame
            `onset` and `duration` in seconds, the class as `trial_type`, and `probability`.
        """
        self.check_has_episodes()
        if self.spotter:
            words = self.predict(recording, guess=guess, hindsight=hindsight, **options)
            return episode_table(word_episodes(words, self.classes), self.classes, guess)
        if (threshold := options.pop("threshold", None)) is not None:
            predictor = self.with_episode_threshold(threshold)
            return predictor.episodes(recording, guess=guess, hindsight=hindsight, **options)
        first, *calibrate = open_recordings(recording, **options)
        tally, unfamiliar = self.episode_tally(), UnfamiliarStretches(self.pipeline)
        latest: list[Predictions] = []
        observers = unfamiliar.add, latest.append
        for table in self.tables(first, calibrate, *observers, guess=guess, hindsight=hindsight):
            tally.add(table, latest.pop().guesses)
        unfamiliar.warn(first.name)
        return episode_table(tally.episodes(), self.classes, guess, hindsight)

    def episode_tally(self) -> EpisodeTally:
        rule, prevalence = self.episode_decision, self.decoder.prevalence
        return EpisodeTally(rule, self.classes, self.pipeline, prevalence)

    def check_has_episodes(self) -> None:
        if self.targets:
            raise InputError(
                f"This predictor estimates numbers ({listed(self.targets, 4)}), and only classes "
                "come as episodes. Its table of predictions has an estimate for each window."
            )

    def verdict(self, table: pd.DataFrame) -> PersonVerdict:
        """Judge a whole person. The training subjects must each have had one label or one number.

        Parameters
        ----------
        table
            A table of `predict`, or several of one person joined together.

        Returns
        -------
        PersonVerdict
            The [outcome](#personverdict), with the class or the estimate if there is one.
        """
        tally = VerdictTally(self)
        tally.add(table)
        if (verdict := tally.verdict()) is None:
            raise InputError(
                "This predictor judges windows, and no whole people. For a verdict, train on "
                "subjects who each have one label or one number."
            )
        headline = (doubt_opening(self) if verdict.outcome in GIVEN else "") + verdict.headline
        return replace(verdict, headline=headline, episodes=describe_beside_verdict(table, self))

    def __repr__(self) -> str:
        return f"<Predictor {self.card.model}: {', '.join(self.classes or self.targets)}>"

    def check(self) -> None:
        classes, targets = self.classes, self.targets
        names = classes or targets
        self.baseline_pipeline.check()
        require(not classes if targets else len(classes) >= 2, "list of classes")
        require(len(set(names)) == len(names), "list of classes or targets")
        require(len(targets) == len(self.target_units), "list of units")
        known = self.amplitudes.keys() <= {*self.pipeline.recorded, *self.pipeline.auxiliary}
        require(known and min(self.amplitudes.values(), default=1) > 0, "list of amplitudes")
        scores = {"stability", "kappa"} if self.card.discovered else {"auc", "balanced_accuracy"}
        require(self.card.scores.keys() >= ({"correlation", "r2"} if targets else scores), "card")
        if self.spotter:
            require(len(self.spotter.durations) <= len(classes), "number of words")
        require(len(self.feature_means) in (0, len(self.decoder.members)), "list of means")
        require(len(self.baseline_means) in (0, len(self.baseline.members)), "list of means")
        for decoder in (self.decoder, self.baseline):
            shares = len(decoder.prevalence or classes)
            require(not decoder.probability_map or shares == len(classes) > 0, "probability map")
        if rule := self.verdict_rule:
            of_number = len(targets) == 1 or rule.margin is None
            require(len(rule.limits) == len(classes) and len(targets) < 2 and of_number, "verdict")
        if self.episode_rule:
            require(max(self.episode_rule.labels) < len(classes), "rule for episodes")
        if self.familiarity:
            fitting = self.familiarity.amplitudes.shape == (len(self.pipeline.inputs),)
            require(fitting and measures_for(self.pipeline).possible, "familiarity")
        if self.smoother:
            square = self.smoother.transitions.shape == (len(classes), len(classes))
            require(classes and square, "smoother")

    def with_threshold(self, threshold: float | None) -> Self:
        """Return the predictor with another threshold for its words, if one is given."""
        if threshold is None:
            return self
        if self.spotter is None or not 0 < threshold < 1:
            raise InputError(
                "A threshold is for predictors of words, or for the episodes of one that was "
                "scored by event, and lies between 0 and 1. Leave it out."
            )
        spotter = replace(self.spotter, threshold=threshold)
        return replace(self, decoder=replace(self.decoder, decision=spotter))

    def with_episode_threshold(self, threshold: float | None) -> Self:
        """Give the rule for episodes another threshold, or without a rule the words.

        The card's scores by event then no longer hold, and are dropped.
        """
        if threshold is None or (rule := self.episode_rule) is None:
            return self.with_threshold(threshold)
        if not 0 < threshold < 1:
            raise InputError(f"A threshold lies between 0 and 1, and not at {threshold:g}.")
        rule = replace(rule, thresholds=[threshold] * len(rule.labels))
        return replace(self, episode_rule=rule, card=replace(self.card, event_scores={}))

    def calibrated(self, recordings: Sequence[Recording], guess: bool = False) -> Self:
        """Return it calibrated on one person's recordings. If it needs none, give none."""
        if not self.decoder.needs_calibration:
            if recordings:
                raise InputError(
                    "This predictor was trained without calibration. Leave out --calibrate."
                )
            return self
        decoder, familiarity = self.calibrator.fit(recordings, guess)
        return replace(self, decoder=decoder, familiarity=familiarity)

    def tables(
        self,
        recording: Recording,
        calibrate: Sequence[Recording],
        *observers: Observer,
        guess: bool = False,
        hindsight: bool = False,
    ) -> Iterator[pd.DataFrame]:
        """Yield the table of a recording's windows, a part at a time."""
        if hindsight and self.why_no_hindsight:
            raise InputError(f"Leave out --hindsight: it smooths, and {self.why_no_hindsight}.")
        reader = self.reader
        montage = reader.checked_montage(recording)
        windows = self.calibrated(calibrate, guess).window_predictor(guess)
        warn_if_trained_on(self.card, self.pipeline.channels, recording)
        files = [calibration.files for calibration in calibrate]
        if self.spread is None and files == [recording.files] and recording.files:
            warn(
                f"{recording.name} is calibrated on itself alone. Unless it spans the states as in "
                "training, it will come out as a mixture of them whatever it holds.",
                gravity="grave",
            )
        with silenced_warnings():  # The second reading gives the same warnings.
            ahead = partial(reader.batches, montage, "Reading ahead", all_faulty_ok=True)
            windows.preview(ahead, hindsight)
        for batch in reader.batches(montage, "Predicting", all_faulty_ok=False):
            if len(batch.onsets):
                predictions = windows.push(batch)
                for observe in observers:
                    observe(predictions)
                yield pd.DataFrame(predictions.columns)

    def window_predictor(self, guess: bool = False) -> WindowPredictor:
        """Return the stateful object that decodes one new recording or stream.

        Against a background, it decodes unfamiliar windows too, since they may hold an episode.
        """
        return WindowPredictor(
            self.decoder,
            self.pipeline,
            self.classes,
            self.targets,
            self.familiarity,
            guess,
            decodes_unfamiliar=self.has_background,
        )
