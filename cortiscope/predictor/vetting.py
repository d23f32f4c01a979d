"""What a loaded predictor must pass before it is used. Each check raises a ValueError.

A few bytes of JSON could otherwise ask for terabytes, for an endless loop, or for settings that
the compiled detectors have never been checked for.
"""

import math
import types
import typing
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import signal

from cortiscope.predictor.card import HELD_OUT
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.windower import Pipeline
from decoders.calibration import Spread
from decoders.contract import Decoder, outputs
from decoders.decisions import Spotter
from decoders.networks.speech.target import PLACES, Target
from decoders.states.chain import Chain
from features.arrays import Array
from features.baf.packets import padded_length
from features.baf.projection import Projection
from features.bandpower import BandPower
from features.epilepsy.event_rates import REVISION, EventRates
from features.oscillations.descriptors import DETECTORS, OVERALL, Describer, method_named
from features.speech.high_gamma import BinnedPower
from features.speech.representations import check_representation

_MOST_CHANNELS, _MOST_OUTPUTS, _MOST_PARTS, _MOST_BANDS = 8192, 100_000, 64, 1000
_MOST_WINDOW_VALUES, _MOST_ATOM_VALUES, _MOST_NOTCHES = 2**27, 2**28, 50_000
_hints: Callable[[Any], dict[str, Any]] = cache(typing.get_type_hints)


def check_types(part: Any) -> None:
    for name, kind in _hints(type(part)).items():
        _require(_is(getattr(part, name), kind), f"{type(part).__name__.lower()}'s {name}")


def vet(predictor: Any) -> None:
    _require(isinstance(predictor, Predictor), "outermost part")
    _check_pipeline(predictor.pipeline)
    _check_names(predictor)
    parts = list(_parts(predictor))
    _require(len(parts) <= _MOST_PARTS, "number of parts")
    for part in parts:
        if check := _CHECKS.get(type(part)):
            _require(check(part, predictor.pipeline), type(part).__name__.lower())
    _rehearse(predictor)


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"its {what} is invalid")


def _is(value: Any, kind: Any) -> bool:
    origin, within = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return any(_is(value, own) for own in within)
    if origin is list:
        return isinstance(value, list) and all(_is(own, within[0]) for own in value)
    if origin is dict:
        return isinstance(value, dict) and all(
            _is(key, str) and _is(own, within[1]) for key, own in value.items()
        )
    if kind is float:
        return type(value) in (int, float) and math.isfinite(value)
    if kind is str:  # JSON can spell half of a surrogate pair, which cannot be written again.
        return isinstance(value, str) and value.encode(errors="replace").decode() == value
    if kind in (int, bool, bytes, type(None)) or is_dataclass(kind):
        return type(value) is kind
    if kind == Array:
        return isinstance(value, np.ndarray)
    return is_dataclass(value) if origin is Callable or kind is Decoder else True


def _parts(value: Any) -> Iterator[Any]:
    if is_dataclass(value):
        yield value
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, list):
        for own in value:
            yield from _parts(own)


def _check_pipeline(own: Pipeline) -> None:
    names, rows = own.channels, max(len(own.channels), len(own.sources))
    _require(0 < len(set(names)) == len(names) == len(own.units), "list of channels")
    _require(max(map(len, (names, own.reference, own.referenced))) <= _MOST_CHANNELS, "montage")
    _require(_unmixes(own), "list of sources")
    _require(1 <= own.sfreq <= 1e6 and own.sfreq / 256 <= own.max_frequency <= own.sfreq, "rate")
    _require(0.999 <= own.hop * own.sfreq < 2**40, "hop")
    _require(2 <= own.window * own.sfreq <= _MOST_WINDOW_VALUES / rows, "window")
    _require(min(own.notch, default=10) >= 10 and len(own.stop_bands) <= _MOST_BANDS, "filter")
    _require(sum(own.sfreq / 2 / hz for hz in own.notch) <= _MOST_NOTCHES, "filter")
    _require(np.isfinite(signal.sosfilt_zi(own.sections())).all(), "filter")


def _unmixes(own: Pipeline) -> bool:
    if not len(set(own.sources)) == len(own.sources) == len(own.unmixing) <= _MOST_CHANNELS:
        return False
    return all(len(row) == len(own.channels) and _within(row, -1e12, 1e12) for row in own.unmixing)


def _check_names(predictor: Predictor) -> None:
    classes, targets, card = predictor.classes, predictor.targets, predictor.card
    names = classes or targets
    _require(len(classes) >= 2 if not targets else not classes, "list of classes")
    _require(len(set(names)) == len(names) <= _MOST_OUTPUTS, "list of classes or targets")
    _require(len(targets) == len(predictor.target_units), "list of units")
    _require(predictor.calibration in ("none", "subject"), "calibration")
    known = predictor.amplitudes.keys() <= set(predictor.pipeline.recorded)
    _require(known and min(predictor.amplitudes.values(), default=1) > 0, "list of amplitudes")
    scores = {"correlation", "r2"} if targets else {"auc", "balanced_accuracy"}
    scores = {"stability", "kappa"} if card.discovered and not targets else scores
    _require(card.split_by in HELD_OUT and scores <= card.scores.keys(), "card")
    intervals = {len(card.auc_interval), len(card.correlation_interval)}
    _require("cortiscope" in card.versions and intervals <= {0, 2}, "card")
    _require(card.sample_hashes is None or card.sample_hashes.ndim == 1, "card")
    if predictor.spotter:
        _require(0 < len(predictor.spotter.durations) <= len(classes), "number of words")
    if predictor.smoother:
        fits = predictor.smoother.transitions.shape == (len(classes), len(classes))
        _require(classes and fits and not predictor.spotter, "smoother")


def _rehearse(predictor: Predictor) -> None:
    """Decode noise, so that parts that do not fit together fail now."""
    pipeline, count = predictor.pipeline, len(predictor.classes or predictor.targets)
    shape = (2, len(pipeline.inputs), pipeline.samples)
    noise = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    for decoder in (predictor.decoder, predictor.baseline):
        found = outputs(decoder, decoder.features(noise), bool(predictor.targets))
        if found.shape != (len(noise), count) or np.isnan(found).any():
            raise ValueError("its model gives no value for each class or target")


def _projection(own: Projection, pipeline: Pipeline) -> bool:
    if (own.sfreq, own.samples) != (pipeline.sfreq, pipeline.samples):
        return False
    if not 0 <= own.depth <= math.log2(own.samples) or own.nodes.dtype.kind != "i":
        return False
    (levels, positions), length = own.nodes.T, padded_length(own.samples, own.depth)
    return bool(
        own.mean.shape == own.sd.shape == (len(pipeline.inputs), len(levels))
        and own.noise.shape == (len(pipeline.inputs),)
        and ((levels >= 0) & (levels <= own.depth)).all()
        and ((positions >= 0) & (positions < 2**levels)).all()
        and own.sizes.sum() <= length
        and (own.decomposition == "cosine" or _atom_values(own.depth, length) <= _MOST_ATOM_VALUES)
    )


def _atom_values(depth: int, length: int) -> int:
    return int(max(2**depth * length, (length // 2**depth) ** 2))


def _describer(own: Describer, pipeline: Pipeline) -> bool:
    settings = dict(own.settings)
    band, sfreq = settings.pop("band"), settings.pop("sfreq")
    if (
        own.detector not in DETECTORS
        or sfreq != pipeline.sfreq
        or not _is(settings, dict[str, float])
    ):
        return False
    method_named(own.detector).for_signal(sfreq, pipeline.samples / sfreq, band, **settings)
    return _is(band, list[float]) and OVERALL in own.bands and len(own.bands) <= _MOST_BANDS


def _event_rates(own: EventRates, pipeline: Pipeline) -> bool:
    known = own.band in (None, [80, 250], [80, 500]) and own.revision == REVISION
    return known and own.sfreq == pipeline.sfreq <= 2000


def _band_power(own: BandPower, pipeline: Pipeline) -> bool:
    return len(own.recent) <= _MOST_PARTS and _within(own.recent, 1, pipeline.samples)


def _binned_power(own: BinnedPower, pipeline: Pipeline) -> bool:
    return own.sfreq == pipeline.sfreq and own.width > 0


def _spotter(own: Spotter, pipeline: Pipeline) -> bool:
    times = [own.smoothing, abs(own.lead), *own.durations]
    return 0 < own.threshold < 1 and _within(times, 0, 1e6) and own.smoothing / pipeline.hop < 1e6


def _chain(own: Chain, pipeline: Pipeline) -> bool:
    onward, slack = own.transitions, 1 / pipeline.sfreq
    if own.hop != pipeline.hop or abs(own.window - pipeline.window) > slack or onward.ndim != 2:
        return False
    sound = onward.dtype == float and ((onward > 1e-30) & (onward < 1)).all()
    return bool(sound and np.allclose(onward.sum(axis=1), 1, rtol=0, atol=1e-12))


def _target(own: Target, pipeline: Pipeline) -> bool:
    check_representation(own.representation, own.size)
    steps = _within([own.stride, own.steps], 1, pipeline.samples)
    return own.context in PLACES and steps and 1 <= own.sound_rate <= 1e6


def _spread(spread: Spread, pipeline: Pipeline) -> bool:
    return min(spread.of_windows, spread.of_means) > 0 and 1 <= spread.averaged < 2**31


def _within(values: Sequence[float], least: float, most: float) -> bool:
    return all(least <= own <= most for own in values)


_CHECKS: dict[type, Any] = {
    Projection: _projection,
    Describer: _describer,
    EventRates: _event_rates,
    BandPower: _band_power,
    BinnedPower: _binned_power,
    Spotter: _spotter,
    Chain: _chain,
    Target: _target,
    Spread: _spread,
}
