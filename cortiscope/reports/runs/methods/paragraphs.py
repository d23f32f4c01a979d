"""The paragraphs of a run's methods, from the data to the software. They state no result."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from cortiscope.io.wording import counted, joined, listed
from cortiscope.reports.parts.night import DEFINITIONS
from cortiscope.reports.runs.methods.data import data_sentences, preprocessing_sentences
from cortiscope.reports.runs.methods.episodes import episode_methods
from cortiscope.reports.runs.methods.group_studies import (
    confound_sentences,
    difference_sentences,
    measure_sentences,
)
from cortiscope.reports.runs.methods.model import model_sentences, specification
from cortiscope.reports.runs.methods.probabilities import probability_sentences, verdict_sentences
from cortiscope.reports.runs.methods.statistics import statistics_sentences, validation_sentences
from cortiscope.training.config import RunConfig, TrainConfig
from cortiscope.training.label_results import LabelResult
from cortiscope.training.results import RunResult, versions
from cortiscope.training.state_results import StateResult
from cortiscope.training.word_results import WordResult

VALIDATION = "Validation"

_UNSTATED_TRAINER_KEYS = ("accelerator", "devices", "resume", "init_from")
_SLEEP = (
    "Sleep statistics (Berry et al. 2017) were computed for each held-out recording from the "
    "predicted and the scored hypnogram, and compared by their mean difference and its limits of "
    f"agreement (Bland and Altman 1986). {DEFINITIONS}"
)


def paragraphs(run: RunResult, settings: RunConfig) -> dict[str, str]:
    """Return the text under each heading that applies to this run."""
    scored, training = run.scored, settings if isinstance(settings, TrainConfig) else None
    sentences = {
        "Data": data_sentences(run, settings),
        "Preprocessing": preprocessing_sentences(run.predictor.pipeline, scored),
        "States": _states(scored, training) if isinstance(scored, StateResult) else (),
        "Model": _model(run, training),
        VALIDATION: validation_sentences(run),
        "Unfamiliar signal": _unfamiliar(run),
        "Statistics": statistics_sentences(run),
        "Sleep statistics": [_SLEEP] if run.sleep else (),
        "Probabilities": probability_sentences(run),
        "Verdicts": verdict_sentences(run),
        "Episodes": episode_methods(run),
        "Confounds": confound_sentences(scored) if isinstance(scored, LabelResult) else (),
        "Measures": measure_sentences(run.differences) if run.differences else (),
        "Differences": difference_sentences(run.differences) if run.differences else (),
        "Controls": _controls(run),
        "Lost electrodes": _lost_electrodes(run),
        "Software": _software(run, settings),
    }
    texts = {heading: _paragraph(heading, parts) for heading, parts in sentences.items()}
    return {heading: text for heading, text in texts.items() if text}


def _paragraph(heading: str, sentences: Iterable[str]) -> str:
    """The run's results are not yet saved, so a fault in the wording must not end it."""
    try:
        return " ".join(sentences)
    except Exception as error:
        message = f"A paragraph of the methods could not be written: {heading} ({error!r})."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return "[This paragraph could not be written. Write it by hand, from config.yaml.]"


def _lost_electrodes(run: RunResult) -> Iterator[str]:
    if (cost := run.predictor.card.electrode_cost) and run.scored.cross_validated:
        yield (
            "Electrodes were ranked by how far the held-out outputs moved when each was removed "
            f"and estimated from the others. A sample of {counted(cost.windows, 'held-out window')}"
            f" was then scored {joined(loss.description for loss in cost.losses)}."
        )


def _unfamiliar(run: RunResult) -> Iterator[str]:
    if run.unfamiliar is None or (familiarity := run.predictor.familiarity) is None:
        return
    source = "its fold's training data" if run.scored.cross_validated else "the training data"
    yield (
        f"Each scored window was compared with {source} by its amplitude, its power in four bands, "
        "its spectral flatness and strongest line, its kurtosis, its strongest rhythm, "
        "and its channels' correlation and "
        "relative amplitudes. The familiar ranges held every class, with margins set on held-out "
        "parts of the training data. A window was unfamiliar if it lay far outside one, or if most "
        f"of the last {familiarity.seconds:g} s did so by less. Such windows were counted, and "
        "scored like any other."
    )


def _states(scored: StateResult, training: TrainConfig | None) -> Iterator[str]:
    if not (scored.choice and training and training.states):
        yield f"The model's {len(scored.names)} states came from other data, without labels."
        return
    count = "The number of states was set to"
    if scored.choice.count_from == "data":
        count = (
            f"Of up to {training.states.most} states, a gap statistic (after Tibshirani et al. "
            "2001) led to"
        )
    kind = (
        "hidden Markov model (Rabiner 1989)"
        if training.states.dynamics == "hmm"
        else "Markov chain"
    )
    yield (
        "States were found without labels. Brain activity features (after Intrator 2016) in "
        f"{counted(len(scored.projection.nodes), 'band')} were centred on each subject's mean, "
        "reduced to their slowest directions (Wiskott and Sejnowski 2002), and clustered "
        f"hierarchically (Ward 1963). {count} {len(scored.names)}. A {kind} then assigned each "
        "window to a state, and the model below was trained to give those states."
    )


def _model(run: RunResult, training: TrainConfig | None) -> Iterator[str]:
    predictor, card = run.predictor, run.predictor.card
    yield from model_sentences(predictor, training.model if training else None)
    if run.curves and training:
        trainer = asdict(training.trainer)
        stated = (
            f"{key.replace('_', ' ')} {specification(value)}"
            for key, value in trainer.items()
            if value is not None and key not in _UNSTATED_TRAINER_KEYS
        )
        if training.trainer.max_epochs:
            yield (
                "Networks were trained by gradient descent, with early stopping on a part of the "
                f"training data ({listed(stated)})."
            )
        else:
            yield "Networks were not trained by gradient descent beyond their start."
    yield from (
        text.removesuffix(".") + "." for text in (card.pretraining, card.adaptation) if text
    )
    if spotter := predictor.spotter:
        yield (
            f"A word's window began {spotter.lead:g} s before its onset. In continuous signal, a "
            f"word was reported where its probability, averaged over {spotter.smoothing:g} s, "
            f"peaked above {spotter.threshold:g}."
        )


def _controls(run: RunResult) -> Iterator[str]:
    members = run.explanations.members if run.explanations else []
    ways = []
    if any(member.features or member.covariances or member.branches for member in members):
        ways.append("as activation patterns (Haufe et al. 2014)")
    if any(member.occlusion for member in members):
        ways.append("by occluding channels and bands")
    if ways:
        yield (
            f"What the model used was read back {joined(ways)}, and screened by heuristic rules "
            "for artefacts such as those of the eyes and muscle."
        )
    if shuffled := max(
        (len(member.branches.shuffled) for member in members if member.branches), default=0
    ):
        yield (
            f"The patterns were compared with those of {counted(shuffled, 'network')} trained on "
            "permuted labels."
        )
    if isinstance(run.scored, WordResult):
        if run.scored.controls.leakage:
            yield (
                "Acoustic contamination was sought by correlating the neural and the audio "
                "spectrograms (after Roussel et al. 2020)."
            )
        if run.scored.controls.pause_test:
            yield "We tested whether the pause before each word told that word."


def _software(run: RunResult, settings: RunConfig) -> Iterator[str]:
    made_with = versions()
    libraries = ["numpy", "scipy", "mne", *(["torch", "lightning"] if run.curves else [])]
    seeds = f"The random seed was {settings.seed}"
    if isinstance(settings, TrainConfig) and settings.split_seed != settings.seed:
        seeds += f", and that of the folds {settings.split_seed}"
    yield (
        f"Analyses ran in cortiscope {made_with['cortiscope']} on Python {made_with['python']}, "
        f"with {listed(f'{name} {made_with[name]}' for name in libraries)} and scikit-learn "
        f"{made_with['scikit-learn']} (Pedregosa et al. 2011). {seeds}."
    )
