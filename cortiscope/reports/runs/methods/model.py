"""A fitted decoder in the words of a methods section, step by step.

To give a new kind of part its words, register a function with `phrase`, and enter what it cites in
`sources.REFERENCES`. Any other part goes by its `description` or its class, and the model's
settings are then spelt out too.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import singledispatch
from pathlib import PurePath
from typing import Any

import numpy as np

from cortiscope.io.wording import ARTEFACT_NAMES, MEMBER_NAMES, counted, joined, listed
from cortiscope.predictor.predictor import Predictor
from decoders.adaptation import CorrectedHead
from decoders.auto import are_fixed_weights
from decoders.calibration import Centring, Shift
from decoders.cleaning import AuxiliaryRegression, Remover, removers_of
from decoders.context import RollingMeans
from decoders.decoder import Decoder, Described, Member
from decoders.graphs.parts import ENVELOPE_NETWORK, SPEECH_NETWORK, GraphStep
from decoders.heads.fitted import FIXED_WEIGHTS, KernelMachine, ScoringHead
from decoders.heads.stages import StagedHead
from decoders.heads.trees import Trees
from decoders.transforms import ChannelPooling, Recentring, TangentMap
from features.baf.projection import Projection
from features.bandpower import BandPower
from features.covariance.bank import CovarianceBank
from features.covariance.evoked import EvokedCovariance
from features.epilepsy.event_rates import EventRates
from features.oscillations.descriptors import Describer
from features.sleep.epochs import EpochMeasures
from features.sleep.eyes_and_chin import EyeAndChinMeasures
from features.spectral.descriptors import SignalDescriptors
from features.spectral.lines import LineStrengths
from features.spectral.measures import WindowMeasures
from features.speech.high_gamma import BinnedPower

# These parts have one class while they are trained, and another in a predictor's file.
_OTHER_FORMS = {
    ENVELOPE_NETWORK: (
        "a compact convolutional network of spatial filters, temporal filters and envelope "
        "detectors (after Petrosyan et al. 2021)"
    ),
    SPEECH_NETWORK: "a recurrent network that decodes speech in two stages (after Ossadtchi 2022)",
}
_CLEANING_SOURCES = {"eyes": "Berg and Scherg 1994", "muscle": "Mullen et al. 2015"}
_DETECTORS = {
    "peaks": "the time-domain peak method (after Ma et al.)",
    "cyclic": "cyclic homogeneous oscillation detection (after Cho et al. 2024)",
}
_CHANNELS = {True: "over all channels", False: "in each channel"}
_DECOMPOSITIONS = {
    "packets": "a best basis of {} wavelet packets (Coifman and Wickerhauser 1992)",
    "wavelet": "a {} wavelet transform",
    "cosine": "a best basis of cosine packets (Coifman and Wickerhauser 1992)",
}


def model_sentences(predictor: Predictor, settings: dict[str, Any] | None) -> Iterator[str]:
    """`settings` are the config's `model`, which an evaluation does not have."""
    decoder, samplings = predictor.decoder, predictor.pipeline.samplings
    yield from _cleaning_sentences(decoder)
    if len(decoder.members) == 1:
        yield f"The model {member_phrase(decoder.members[0])}."
    else:
        pooled = "estimates" if predictor.targets else "probabilities"
        pooled = "log odds" if decoder.pools_log_odds else pooled
        yield f"The model was a weighted mean of the {pooled} of {len(decoder.members)} members."
        names = [member.name for member in decoder.members]
        if names[0] and not are_fixed_weights(dict(zip(names, decoder.weights, strict=True))):
            yield "The members and their weights were chosen in each fit, on its training data."
        ranked = sorted(
            zip(decoder.weights, decoder.members, strict=True), key=lambda pair: -pair[0]
        )
        for number, (weight, member) in enumerate(ranked, 1):
            facts = [MEMBER_NAMES[member.name]] if member.name in MEMBER_NAMES else []
            facts.append(f"weight {weight:.2f}")
            if len({(each.sfreq, each.max_frequency) for each in samplings}) > 1:
                sampling = samplings[member.sampling]
                facts.append(f"at {sampling.sfreq:g} Hz, up to {sampling.max_frequency:g} Hz")
            number = number if member.name else decoder.members.index(member) + 1
            yield f"Member {number} ({'; '.join(facts)}) {member_phrase(member)}."
    parts = (part for member in decoder.members for part in _parts(member))
    if settings and not all(map(_has_phrase, parts)):
        yield f"It was specified as {specification(settings)}."
    if smoother := decoder.smoother:
        dwells = zip(predictor.classes, smoother.dwell, strict=True)
        visits = joined(f"{seconds:,.0f} s of {name}" for name, seconds in dwells)
        yield (
            "Probabilities were smoothed over past windows by the forward pass of a hidden Markov "
            f"model (Rabiner 1989), which expected visits of {visits}."
        )
    if predictor.calibration == "subject":
        yield (
            "The model was calibrated to each subject, held-out ones included, on that subject's "
            "own windows without their labels."
        )


def _cleaning_sentences(decoder: Decoder) -> Iterator[str]:
    if removers := removers_of(decoder.members[0]):
        yield (
            "Artefacts were removed from each window by itself, with parameters that were fitted "
            "to the training data without labels. All models and measures read the cleaned signal."
        )
    for step in removers:
        name, source = ARTEFACT_NAMES[step.artefact], _CLEANING_SOURCES.get(step.artefact)
        yield f"For {name}, {step.method}{f' (after {source})' if source else ''}."


def member_phrase(member: Member) -> str:
    """Return what follows `The model`."""
    head, text = member.head, f"read {'; and '.join(map(phrase, member.extractors))}"
    steps = [
        phrase(step) if _has_phrase(step) else f"transformed by {phrase(step)}"
        for step in member.transforms
    ]
    if isinstance(head, Described):  # A network is both extractor and head.
        text = f"was {phrase(head)}"
    elif _only_ends_extractor(head):
        text = f"was {phrase(member.extractors[0])}"
    else:
        steps.append(f"passed to {phrase(head)}")
    if others := [step for step in member.signal_steps if not isinstance(step, Remover)]:
        text += f", after {' and then '.join(map(phrase, others))}"
    return f"{text}. Its features were {joined(steps)}" if steps else text


def specification(value: Any) -> str:
    """Write a config as the call that it stands for, without the settings that are null."""
    if isinstance(value, list):
        return f"[{', '.join(map(specification, value))}]"
    if not isinstance(value, dict):  # Where a file lies is nothing for a paper.
        return PurePath(value).name if isinstance(value, str) else str(value)
    skipped = ("_target_", "_partial_", "_convert_", "name")
    given = {key: item for key, item in value.items() if key not in skipped and item is not None}
    arguments = ", ".join(f"{key}={specification(item)}" for key, item in given.items())
    name = str(value.get("_target_", "")).rpartition(".")[2]
    return f"{name}({arguments})" if arguments else name


def in_hertz(bands: Iterable[Sequence[float]]) -> str:
    return f"{joined(f'{low:.4g}-{high:.4g}' for low, high in bands)} Hz"


def named_bands(bands: Mapping[str, Sequence[float]]) -> str:
    return listed(f"{name} {in_hertz([band])}" for name, band in bands.items())


@singledispatch
def phrase(part: object) -> str:
    """Return a signal step's, an extractor's or a head's words as a noun, such as `band power`.

    A transform's words follow `Its features were`.
    """
    if isinstance(part, StagedHead):
        return "a scikit-learn estimator"
    if isinstance(part, Described):
        return _OTHER_FORMS.get(part.description, part.description)
    return (
        "a researcher's own step"
        if isinstance(part, GraphStep)
        else f"the step {type(part).__name__}"
    )


def _parts(member: Member) -> list[object]:
    steps = [step for step in member.signal_steps if not isinstance(step, Remover)]
    return [*steps, *member.extractors, *member.transforms, member.head]


def _has_phrase(part: object) -> bool:
    return phrase.dispatch(type(part)) is not phrase.dispatch(object)


def _only_ends_extractor(head: object) -> bool:
    """A predictor's file holds a network, or an estimator of whole windows, as an extractor."""
    if isinstance(head, StagedHead):
        return not head.stages.stages
    return isinstance(head, ScoringHead) and head.scaler is None


@phrase.register
def _regression(part: AuxiliaryRegression) -> str:
    return "regression of the eye channels out of the signal (Gratton et al. 1983)"


@phrase.register
def _bafs(part: Projection) -> str:
    basis = _DECOMPOSITIONS[part.decomposition].format(part.wavelet)
    statistic = f"log {part.statistic}" if part.log else part.statistic
    denoised = "" if part.denoise == "none" else f", after {part.denoise} shrinkage"
    return (
        f"brain activity features (after Intrator 2016): the {statistic} "
        f"of each channel in {counted(len(part.nodes), 'band')} of {basis} of depth {part.depth}"
        f"{denoised}"
    )


@phrase.register
def _band_power(part: BandPower) -> str:
    limit = part.max_frequency
    bands = ((low, min(high or limit, limit)) for low, high in part.bands if low < limit)
    spans = joined(f"{samples / part.sfreq:.2g}" for samples in part.recent)
    recent = f", also over the window's last {spans} s" if part.recent else ""
    return f"the log power of each channel in {in_hertz(bands)} where resolved{recent}"


@phrase.register
def _binned_power(part: BinnedPower) -> str:
    return f"the log power at {in_hertz([part.band])}, in bins of {1000 * part.width:g} ms"


@phrase.register
def _covariances(part: CovarianceBank) -> str:
    return (
        f"the covariance matrices of {counted(part.filters.shape[1], 'spatial component')} in "
        f"{counted(len(part.bands), 'band')} ({in_hertz(part.bands)}; "
        f"shrinkage {part.shrinkage:.2g})"
    )


@phrase.register
def _evoked(part: EvokedCovariance) -> str:
    return (
        f"the covariances of {counted(len(part.filters), 'xDAWN component')} (Rivet et al. 2009) "
        "with the classes' mean evoked responses"
    )


@phrase.register
def _lines(part: LineStrengths) -> str:
    return f"the strength of {part.description}, by canonical correlation (Lin et al. 2006)"


@phrase.register
def _descriptors(part: SignalDescriptors) -> str:
    return (
        "descriptors of each channel (band powers and their ratios, spectral shape, Hjorth "
        "parameters, moments, entropies and suppression)"
    )


@phrase.register
def _epoch_measures(part: EpochMeasures) -> str:
    return (
        "each channel's absolute and relative band power, bursts, sigma and alpha peaks in frames "
        "of 2 s, and the size and share of its slow waves"
    )


@phrase.register
def _eyes_and_chin(part: EyeAndChinMeasures) -> str:
    return f"{part.description}, as log power in frames of 2 s"


@phrase.register
def _oscillations(part: Describer) -> str:
    return (
        "the rate, occupancy, frequency, duration, amplitude and shape of the oscillations found "
        f"by {_DETECTORS[part.detector]}, {_CHANNELS[part.pool]} ({named_bands(part.bands)})"
    )


@phrase.register
def _measures(part: WindowMeasures) -> str:
    return (
        f"absolute and relative band power ({named_bands(part.bands)}), the aperiodic slope and "
        "offset and peak frequencies (after Donoghue et al. 2020), and, where the band allowed, "
        f"theta-gamma coupling (Tort et al. 2010), {_CHANNELS[part.pool]}"
    )


@phrase.register
def _event_rates(part: EventRates) -> str:
    kinds = ["spikes"] if part.spikes else []
    if part.band:
        kinds.append(f"ripples at {in_hertz([part.band])}")
    return f"the rates of {joined(kinds)}, {_CHANNELS[part.pool]}"


@phrase.register
def _centring(part: Centring) -> str:
    return "centred on each subject's mean"


@phrase.register
def _shift(part: Shift) -> str:
    return "shifted by a fixed offset"


@phrase.register
def _recentring(part: Recentring) -> str:
    return "recentred on each subject's mean matrix (Zanini et al. 2018)"


@phrase.register
def _tangent_map(part: TangentMap) -> str:
    return "mapped to the tangent space at their training mean (Barachant et al. 2012)"


@phrase.register
def _channel_pooling(part: ChannelPooling) -> str:
    return "pooled over the channels as their least, mean and greatest values"


@phrase.register
def _context(part: RollingMeans) -> str:
    span = joined(f"{seconds:g}" for seconds in part.seconds)
    which = "earlier and later" if part.looks_ahead else "earlier"
    relation = "reduced by" if part.subtract else "joined with"
    relation = "joined with their differences from" if part.keep else relation
    return (
        f"{relation} their exponentially weighted mean "
        f"over {which} windows (time constant {span} s)"
    )


@phrase.register
def _corrected_head(part: CorrectedHead) -> str:
    return f"{phrase(part.head)}, with a linear correction that was fitted to one person"


@phrase.register
def _head(part: ScoringHead) -> str:
    scorer, scaler = part.scorer, part.scaler
    if isinstance(scorer, Trees):
        return (
            f"{len(scorer.roots)} gradient-boosted, extremely randomised trees (Friedman 2001; "
            "Geurts et al. 2006)"
        )
    if isinstance(scorer, KernelMachine):
        text = "a support vector machine with a Gaussian kernel and balanced classes"
    elif len(scorer.weights) > 1:
        units = joined(len(bias) for bias in scorer.biases[:-1])
        text = f"a multilayer perceptron with {units} hidden units and balanced classes"
    elif FIXED_WEIGHTS in part.tuned:
        text = "fixed weights that follow the rules of sleep scoring, with fitted intercepts"
    elif "pooled_focus" in part.tuned:
        return "ridge regressions on standardised mean features, averaged over their penalties"
    elif part.continuous:
        text = "a ridge regression"
    else:
        text = "an L2-penalised logistic regression with balanced classes"
    if tuned := [
        f"{key} {part.tuned[key]:.3g}" for key in ("penalty", "c", "width") if key in part.tuned
    ]:
        text += f" ({listed(tuned)})"
    if scaler is None:
        return text
    steps = ["standardising", f"clipping at {scaler.limit:g} SDs"]
    if any(matrix is not None for matrix in scaler.whiteners):
        steps.append("decorrelating")
    if scaler.emphasis is not None and np.ptp(scaler.emphasis):
        steps.append("weighting by relevance")
    return f"{text}, after {joined(steps)}"
