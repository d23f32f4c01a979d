"""Scoring a finished predictor of words. Nothing is fitted."""

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.card_section import card_section
from cortiscope.reports.runs.word_sections import word_sections
from cortiscope.studies.study import Study
from cortiscope.training.outcome import Outcome
from cortiscope.training.words.controls import controls_of
from cortiscope.training.words.decoding import Decoding
from cortiscope.training.words.utterances import SOUND_RATE, cut_words
from decoders.decisions import Spotter
from decoders.networks.speech.target import sound_head_of


def evaluate_words(
    predictor: Predictor, spotter: Spotter, study: Study, digests: dict[Recording, str], seed: int
) -> Outcome:
    pipeline, classes = predictor.pipeline, predictor.classes
    head = sound_head_of(predictor.decoder)
    target = head and head.target
    rate = target.sound_rate if target else SOUND_RATE
    heard, words = any(row.audio for row in study.rows), classes[: len(spotter.durations)]
    spoken = cut_words(study, pipeline, digests, words, spotter, rate if heard else None)
    everything = np.arange(len(spoken.cohort.table))
    judges = [(predictor.decoder, predictor.baseline, everything)]
    decoding = Decoding.of(spoken, pipeline, spotter, classes, judges)
    results, controls = decoding.results, controls_of(spoken, pipeline, None, seed)
    subjects = results.cohort.examples.layout.subject
    metrics = results.metrics(subjects, "subject", seed, cross_validated=False)
    metrics |= decoding.metrics() | controls.metrics([])
    sections = [*word_sections(decoding, controls, metrics), card_section(predictor)]
    return Outcome(metrics, decoding.predictions(), sections, decoding.files())
