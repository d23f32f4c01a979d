"""The task of spoken words, which are scored at their marks, on a sliding window, and as sound.

Format: Results of words
------------------------
The folds are as in other runs, but blocks of time are common to all the words where those
alternate. Each sliding window goes into the fold of the nearest word or pause, and nothing that
overlaps a held-out window is trained on. The baseline is a tuned logistic regression on
[`HighGamma`](decoders.md#highgamma).

**At the marks**, the decoder is told when a word was said, and names it. `predictions.csv` has a
row for each word. It and the top-level scores choose among the words alone, since silence is easy
and would flatter them.

**On a sliding window**, it must also find the words. Every `data.hop` (0.05 s), the probabilities
are averaged over the last `words.smoothing` (0.15 s). A word is given where its probability peaks
above `words.threshold` (0.4) and above the other words', and not again until it has fallen below
the threshold. It is right if that word began within 0.5 s. A word in poor signal counts as missed.

`metrics.json` also has:

- `with_silence`: The scores and the confusion at the marks, with pauses as one more class.
- `asynchronous`: The sliding window's `precision`, `recall`, `f1`, `false_per_minute` and `delay`
  from a word's onset to the decision, and their `curve` over thresholds.
- `sound`: The mean `correlation` of the decoded sound, and its `correlation_in_speech`.
- `causal`, `seconds_after_onset`: Whether a word's window ends by its onset, and how far beyond
  that it reaches.
- `checks`: `information`, `microphone` and `silences`, from [the
  checks](methods.md#checks-of-a-study-of-words). A failed check of the order is listed under
  `confounds`.

A run's `words.csv` holds the words that the sliding window found, with the `true_onset` of those
that are right. `predict` writes such a table for any recording: the `onset`, the word's usual
`duration`, the `prediction`, `p_<class>`, the time at which it was `decided`, and the `quality`. A
stretch of poor signal is one row with no prediction. A higher `--threshold` gives fewer false words
and misses more.

`predict --spectrogram sound.csv` also writes the sound that stage one decodes. A row, one for each
`data.hop`, has the `time` of the decoded moment, the representation's values, and the `quality`.
Mel bands are named by their centres, as in `mel 1060 Hz`. An `.npz` file has `time`, `spectrogram`,
`names` and `quality`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cortiscope.io.progress import track
from cortiscope.io.wording import listed
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies import checks
from cortiscope.studies.data import Data
from cortiscope.studies.splitting import DEFAULT_FOLDS, without_set_aside
from cortiscope.studies.study import Study
from cortiscope.training.assessment import Permutation
from cortiscope.training.config import EvaluateConfig, TrainConfig, Words
from cortiscope.training.results import evaluation_split
from cortiscope.training.task import Task, Validation
from cortiscope.training.word_audio import SOUND_RATE_HZ
from cortiscope.training.word_calibration import by_session, mean_features
from cortiscope.training.word_controls import Controls, controls_of
from cortiscope.training.word_results import DecodedSound, WordDecoding, WordResult
from cortiscope.training.word_study import (
    Utterances,
    cut_words,
    too_few_repetitions,
    without_pauses,
    word_faults,
)
from decoders.adaptation import with_centring
from decoders.chain import Fit, Model
from decoders.decisions import Spotter
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.folds import Split
from decoders.inference import DecoderRun, decode
from decoders.networks.speech.target import SoundTarget, sound_head_of
from decoders.presets import HIGH_GAMMA_BASELINE
from decoders.statistics import scores
from decoders.statistics.permutation import shuffles_within
from features.arrays import Array
from features.errors import InputError, warn
from features.statistics import p_value

_WINDOWS_AT_ONCE = 1024
_LEAD_SHARE = 0.3
"""Of a causal model's window, the share that comes before the word. The word fills the rest."""


class WordTask(Task):
    decision: Spotter
    baseline = HIGH_GAMMA_BASELINE
    measures_electrode_cost = False

    def __init__(self, config: TrainConfig, model: Model, data: Data, settings: Words) -> None:
        if data.has_target:
            raise InputError(
                "Words are classes, not a continuous target. Leave out data.target and "
                "data.continuous."
            )
        study = without_set_aside(data.spoken_study(), config.split)
        study = without_pauses(study, settings.silence)
        faults = [
            *word_faults(study),
            *too_few_repetitions(study, config.split.folds or DEFAULT_FOLDS),
            *checks.too_few_classes(study),
        ]
        super().__init__(config, model, data, study, faults)
        study = self.study
        lead = _lead(settings, model, study, data.window)
        self._words, self.decision = _vocabulary(study, settings, lead, data.window)
        rates = [row.audio.sfreq for row in study.rows if row.audio]
        sound_rate = min(SOUND_RATE_HZ, *rates) if rates else None
        self._utterances = cut_words(
            study,
            self.pipeline,
            self._words,
            self.decision,
            sound_rate,
            self.baseline_sampling,
            self.groups,
        )
        self.cohort = self._utterances.cohort
        self.split = self._split(self.cohort)
        self._controls = controls_of(self._utterances, self.pipeline, self.split, config.seed)

    @property
    def purpose(self) -> str:
        return f"Find these words: {listed(self._words)}."

    def _validate(self, fit: Fit, fit_baseline: Fit) -> Validation:
        utterances = self._utterances
        classes = list(self.cohort.examples.classes)
        scored = self.split.scored
        outputs, decoders, _ = self._out_of_fold(fit)
        baseline = self._baseline_outputs(fit_baseline)
        held_out = list(zip(decoders, (fold.test for fold in self.split.folds), strict=True))
        if self._calibrated:
            held_out = self._by_session(decoders, self.cohort.examples)
            outputs = _at_marks(held_out, self.cohort.examples)
        if len(scored) < len(outputs):
            utterances = utterances.subset(scored)
            outputs, baseline = outputs[scored], baseline[scored]
            held_out = [(decoder, np.searchsorted(scored, test)) for decoder, test in held_out]
        sliding = _slide(utterances, track(held_out, "Sliding over held-out time", len(held_out)))
        decoding = WordDecoding(
            utterances, self.pipeline, self.decision, classes, outputs, baseline, *sliding
        )
        split = self.split.subset(self._utterances.words).scored_part()
        result = _result_of(decoding, self._controls, split, self.config.seed, self._calibrated)
        permutation = self._permutation(fit, result) if self.config.permutations else None
        result = replace(result, group_column=self.group_column, permutation=permutation)
        return Validation(result, decoders)

    def finished(self, predictor: Predictor) -> Predictor:
        means = mean_features(predictor.decoder, self.cohort.examples)
        baseline_means = mean_features(predictor.baseline, self.baseline_examples)
        predictor = replace(predictor, feature_means=means, baseline_means=baseline_means)
        if not self._calibrated:
            return predictor
        decoder = with_centring(predictor.decoder, means)
        baseline = with_centring(predictor.baseline, baseline_means)
        return replace(predictor, decoder=decoder, baseline=baseline)

    @property
    def _calibrated(self) -> bool:
        return self.config.calibration == "subject"

    def _baseline_outputs(self, fit_baseline: Fit) -> Array:
        if not self._calibrated:
            return super()._baseline_outputs(fit_baseline)
        examples = self.baseline_examples
        folds = self._baseline_folds()
        decoders = [fit_baseline(examples.training_part(fold), self.config.seed) for fold in folds]
        return _at_marks(self._by_session(decoders, examples), examples)

    def _by_session(
        self, decoders: Sequence[Decoder], examples: Examples
    ) -> list[tuple[Decoder, Array]]:
        """Calibrate each fold's decoder to each session that the fold holds out."""
        pairs: list[tuple[Decoder, Array]] = []
        for decoder, (train, test) in zip(decoders, self.split.folds, strict=True):
            centring = with_centring(decoder, mean_features(decoder, examples.subset(train)))
            pairs += by_session(centring, examples, test)
        return pairs

    def _permutation(self, fit: Fit, result: WordResult) -> Permutation:
        """Labels move within a fold, so that each keeps its share of each word."""
        examples = self.cohort.examples
        index = self._utterances.words
        count = self.config.permutations
        subjects = examples.metadata.subject
        null = []
        blocks = (self.split.assigned * (subjects.max() + 1) + subjects)[index]
        shuffles = shuffles_within(examples.labels[index], blocks, count, self.config.seed)
        scored = np.intersect1d(index, self.split.scored)
        for words in track(shuffles, "Permutation test", count):
            labels = examples.labels.copy()
            labels[index] = words
            outputs = self._outputs_with(fit, labels, self.split.folds)[scored]
            among_words = _among_words(outputs, len(self._words))
            null.append(scores.scores(labels[scored], among_words)["auc"])
        return Permutation(p_value(result.model.values["auc"], null), null)


def evaluate_words(predictor: Predictor, study: Study, config: EvaluateConfig) -> WordResult:
    config.refuse_settings_of_labels()
    pipeline, classes, spotter = predictor.pipeline, predictor.classes, predictor.spotter
    assert spotter is not None
    sound_rate = None
    if any(row.audio for row in study.rows):
        sound_head = sound_head_of(predictor.decoder)
        sound_rate = sound_head[2].sound_rate if sound_head else SOUND_RATE_HZ
    words = classes[: len(spotter.durations)]
    utterances = cut_words(
        study,
        pipeline,
        words,
        spotter,
        sound_rate,
        predictor.baseline_sampling,
        repair=predictor.repair,
    )
    examples = utterances.cohort.examples
    everything = np.arange(len(examples.labels))
    of_baseline = utterances.cohort.baseline_examples
    sessions = list(by_session(predictor.decoder, examples, everything))
    outputs = _at_marks(sessions, examples)
    baseline = _at_marks(by_session(predictor.baseline, of_baseline, everything), of_baseline)
    sliding = _slide(utterances, sessions)
    decoding = WordDecoding(utterances, pipeline, spotter, classes, outputs, baseline, *sliding)
    split = evaluation_split(utterances.cohort)
    controls = controls_of(utterances, pipeline, split, config.seed)
    split = split.subset(utterances.words)
    return _result_of(decoding, controls, split, config.seed, predictor.decoder.needs_calibration)


def _at_marks(held_out: Iterable[tuple[Decoder, Array]], examples: Examples) -> Array:
    """Return each example's outputs from the decoder that is listed with it, or else NaN."""
    decoded = [(index, decode(decoder, examples, index).outputs) for decoder, index in held_out]
    outputs = np.full((len(examples.labels), decoded[0][1].shape[1]), np.nan)
    for index, part in decoded:
        outputs[index] = part
    return outputs


def _result_of(
    decoding: WordDecoding, controls: Controls, split: Split, seed: int, calibrated: bool
) -> WordResult:
    """Leave the pauses out of the examples and the outputs. `split` is of the words alone."""
    index, count = decoding.utterances.words, len(decoding.spotter.durations)
    cohort = decoding.utterances.cohort.subset(index)
    examples = replace(
        cohort.examples, classes=tuple(decoding.classes[:count]), calibrated=calibrated
    )
    return WordResult(
        cohort=replace(cohort, examples=examples),
        split=split,
        seed=seed,
        outputs=_among_words(decoding.outputs[index], count),
        baseline_outputs=_among_words(decoding.baseline_outputs[index], count),
        decoding=decoding,
        controls=controls,
    )


def _among_words(probabilities: Array, count: int) -> Array:
    """Return each word's probability, given that one was spoken."""
    words = probabilities[:, :count] + 1e-300
    return np.asarray(words / words.sum(axis=1, keepdims=True))


def _slide(
    utterances: Utterances, held_out: Iterable[tuple[Decoder, Array]]
) -> tuple[Array, DecodedSound | None]:
    """Run each decoder over the sliding windows around the examples that it never saw."""
    speech, sfreq = utterances.speech, utterances.cohort.examples.sampling.sfreq
    places = []
    outputs = []
    target = None
    sound = np.empty(0)
    for decoder, examples in held_out:
        sound_head = sound_head_of(decoder) if speech.sound else None
        if sound_head and not target:
            number, _, target = sound_head
            sound = np.full((len(speech.nearest_example), target.size), np.nan)
        index = np.flatnonzero(np.isin(speech.nearest_example, examples))
        run = DecoderRun(decoder)
        for first in range(0, len(index), _WINDOWS_AT_ONCE):
            places.append(index[first : first + _WINDOWS_AT_ONCE])
            windows = utterances.windows.subset(places[-1])
            decoded = run.push(windows.starts / sfreq, windows)
            outputs.append(decoded.outputs)
            if sound_head:
                number, head, _ = sound_head
                envelopes = decoder.features_from(
                    decoder.members[number].extractor, decoded.extracted
                )
                sound[places[-1]] = head.sound(envelopes)
    sliding = np.full((len(speech.nearest_example), outputs[0].shape[1]), np.nan)
    sliding[np.concatenate(places)] = np.concatenate(outputs)
    return sliding, _scored_sound(utterances, number, target, sound) if target else None


def _scored_sound(
    utterances: Utterances, member: int, target: SoundTarget, decoded: Array
) -> DecodedSound | None:
    examples = utterances.cohort.examples.at_rate(member)
    starts = utterances.windows.at_rate(member).starts
    true = target.true(examples, starts, target.anchor)
    if not np.isfinite(true + decoded).any():
        warn("No fold has audio in both its training and its test part, so sound is not scored.")
        return None
    moments = target.times(examples, starts, target.anchor)
    known = np.isfinite(true + decoded).all(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        overall, in_speech = (
            pd.DataFrame(true[index]).corrwith(pd.DataFrame(decoded[index])).to_numpy()
            for index in (known, known & utterances.speaking(moments))
        )
    return DecodedSound(target, moments, true, decoded, overall, in_speech)


def _lead(settings: Words, model: Model, study: Study, window: float) -> float:
    """Return the seconds by which a word's window begins before it."""
    if settings.lead is None:
        if all("label" in row.columns for row in study.rows):  # Each row is cut to its word.
            return 0.0
        return float(_LEAD_SHARE * window * model.moment)
    if not -window <= settings.lead <= 2 * window:
        raise InputError(
            f"words.lead={settings.lead:g} s puts the window far from its word. Choose one between "
            f"{-window:g} and {2 * window:g} s."
        )
    return settings.lead


def _vocabulary(
    study: Study, settings: Words, lead: float, window: float
) -> tuple[list[str], Spotter]:
    durations: dict[str, list[float]] = {}
    for event in (event for row in study.rows for event in row.events):
        durations.setdefault(event.label, []).append(event.duration)
    words = sorted(durations)
    usual = [round(float(np.median(durations[word])), 3) for word in words]
    if (longest := max(usual)) > 1.25 * (window - lead) and settings.lead is None:
        warn(
            f"The word {words[usual.index(longest)]!r} usually lasts {longest:g} s, but its window "
            f"ends {window - lead:g} s after its onset. A longer data.window would hold all of it."
        )
    return words, Spotter(settings.threshold, settings.smoothing, lead, usual, settings.silence)
