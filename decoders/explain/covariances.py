"""A model of covariances, read back as the sources whose power its output follows.

Method: Patterns of covariances
-------------------------------
The tangent vectors' covariance with the output is their pattern (Haufe et al. 2014). As a matrix,
its eigenvectors are sources, and its eigenvalues say how far the log power of each moves with the
output (Kobler et al. 2021). The two extreme sources of each band are kept.

Each source has a map, and the correlation of its log power with the output. It matters if that
correlation is at least two thirds of the highest. Those that matter are [flagged](#artefact-flags)
for muscle, the eyes or a bad channel by the rules for a network's branches. One above 15 Hz is also
flagged if it has the map of a source that is flagged for muscle. `metrics.json` lists them under
`sources`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from decoders.calibration import log_odds
from decoders.context import RollingMeans
from decoders.decoder import Member
from decoders.examples import Examples
from decoders.explain.flags import (
    NEAR_MUSCLE_HZ,
    Flag,
    Sensors,
    exposure_flag,
    relative,
    source_flags,
)
from decoders.folds import Fold
from decoders.inference import features_of
from decoders.statistics.scores import headline, scores
from decoders.transforms import Recentring, TangentMap
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly, standardised
from features.covariance.bank import CovarianceBank
from features.covariance.geometry import inverse_root, riemannian_mean
from features.matrices import packed, unpacked

MATTERING_SHARE = 2 / 3
"""A source matters from this share of the highest correlation, since differences between people
give any source some."""
_RANK_TOLERANCE = 1e-5
_TWIN_COSINE = 0.9
_MIN_TWIN_CHANNELS = 8
_MAX_WINDOWS = 2000
_WINDOWS_FOR_A_MEAN = 256


class Source(NamedTuple):
    band: int
    output: int
    """The class or target. Of two classes, it is the second."""
    correlation: float
    """Of its log power with that class's log odds, or that target's estimate."""
    pattern: Array
    """Its SD at each channel within the band, with the largest positive."""
    weights: Array
    """The spatial filter that gives it, at an SD of 1."""
    spectrum: Array
    """Each frequency's share of its power."""
    channel: int
    """Where its pattern is strongest."""
    flags: list[Flag]


@dataclass(frozen=True, eq=False)
class CovarianceExplanation:
    bands: list[tuple[float, float]]
    freqs: Array
    channel_sd: Array
    sources: list[Source]
    """Those that follow the output most closely come first."""
    score: float
    """The AUC or correlation of single held-out windows."""
    score_without: list[float]
    """The same, with each band's features held at their training mean."""

    def matters(self, source: Source) -> bool:
        return abs(source.correlation) >= MATTERING_SHARE * abs(self.sources[0].correlation)

    @property
    def flags(self) -> list[Flag]:
        return [flag for source in self.sources if self.matters(source) for flag in source.flags]


def in_tangent_space(member: Member) -> bool:
    """Whether the head is given tangent vectors of a bank, or their departures from a mean."""
    steps = [
        step
        for step in member.transforms
        if not (isinstance(step, Recentring) or (isinstance(step, RollingMeans) and step.subtract))
    ]
    return isinstance(member.extractor, CovarianceBank) and [*map(type, steps)] == [TangentMap]


def explain_covariances(
    final: Member,
    of_folds: Sequence[Member],
    folds: Sequence[Fold],
    examples: Examples,
    sensors: Sensors,
) -> CovarianceExplanation:
    """`final` was fitted on all the examples, and each of `of_folds` on its fold."""
    bank = final.extractor
    count = len(examples.labels)
    assert isinstance(bank, CovarianceBank)
    vectors = features_of(final, examples, evenly(count, _MAX_WINDOWS))
    outputs = final.head.predict(vectors)
    outputs = standardised(outputs if examples.continuous else log_odds(outputs))
    first = int(not examples.continuous and len(examples.classes) == 2)

    reader = _SourceReader(
        bank, final.read(examples.windows.subset(evenly(count, _WINDOWS_FOR_A_MEAN))), sensors
    )
    sources = [
        reader.source(band, output, axis, correlation)
        for output in range(first, outputs.shape[1])
        for band in range(len(bank.bands))
        for axis, correlation in _extreme_axes(
            vectors[:, band], outputs[:, output], reader.span(band)
        )
    ]
    sources.sort(key=lambda source: -abs(source.correlation))
    sources = _with_muscle_twins(sources, bank.bands, reader.channel_sd)
    score, *without = _scores_without(of_folds, folds, examples)
    return CovarianceExplanation(
        bank.bands, reader.freqs, reader.channel_sd, sources, score, without
    )


def _extreme_axes(vectors: Array, output: Array, span: Array) -> Iterator[tuple[Array, float]]:
    """Yield the axes along which log power rises and falls most with the standardised output, if
    it does, each with its correlation. They lie in the `span` of those columns."""
    values, axes = np.linalg.eigh(span.T @ unpacked(output @ vectors / len(output)) @ span)
    ends = [end for end, moves in ((-1, values[-1] >= 0), (0, values[0] < 0)) if moves]
    for axis in (span @ axes).T[ends]:
        log_power = vectors @ packed(np.outer(axis, axis))
        yield axis, float(standardised(log_power) @ output / len(output))


def _with_muscle_twins(
    sources: list[Source], bands: Sequence[tuple[float, float]], channel_sd: Array
) -> list[Source]:
    """Muscle is broadband, so a map that is flagged for it is muscle in the beta band too."""
    maps = np.array([source.pattern for source in sources]) / np.maximum(channel_sd, 1e-30)
    maps /= np.maximum(np.linalg.norm(maps, axis=1, keepdims=True), 1e-30)
    of_muscle = [any(flag.kind == "muscle" for flag in source.flags) for source in sources]
    alike = (np.abs(maps @ maps[of_muscle].T) > _TWIN_COSINE).any(axis=1)
    alike &= len(channel_sd) >= _MIN_TWIN_CHANNELS
    flag = exposure_flag("muscle", "It has the map of a faster source that is flagged for that.")
    return [
        source._replace(flags=[flag])
        if twin and not source.flags and bands[source.band][0] >= NEAR_MUSCLE_HZ
        else source
        for source, twin in zip(sources, alike, strict=True)
    ]


class _SourceReader:
    """Takes an axis of the tangent space back to the sensors, by way of the cohort's mean."""

    def __init__(self, bank: CovarianceBank, windows: SlidingWindows, sensors: Sensors) -> None:
        self._sensors = sensors
        self._spectra = bank.spectra(windows)
        self._bins = bank.bins(windows.samples)
        self._covariances = bank.mean_covariances(windows)
        self._unmixing = inverse_root(riemannian_mean(bank(windows))) @ bank.filters
        self._of_axes = self._unmixing @ self._covariances @ self._unmixing.mT
        self.freqs = fft.rfftfreq(windows.samples, 1 / bank.sfreq)[: self._spectra.shape[-1]]
        self.channel_sd = np.sqrt(np.diagonal(self._covariances.sum(axis=0)))

    def span(self, band: int) -> Array:
        """Return the axes that hold signal. An average reference, for one, leaves an axis empty."""
        values, axes = np.linalg.eigh(self._of_axes[band])
        return axes[:, values >= _RANK_TOLERANCE * values[-1]]

    def source(self, band: int, output: int, axis: Array, correlation: float) -> Source:
        # Shrinkage leaves the axes correlated, so one of them alone would let other sources in.
        inverse = np.linalg.pinv(self._of_axes[band], _RANK_TOLERANCE, hermitian=True)
        weights = axis @ inverse @ self._unmixing[band]
        bins = self._bins[band]
        weights /= np.sqrt(max(weights @ self._covariances[band] @ weights, 1e-300))
        pattern = self._covariances[band] @ weights
        channel = int(np.abs(relative(pattern, self.channel_sd, self._sensors)).argmax())
        sign = np.sign(pattern[channel])
        spectrum = np.zeros(len(self.freqs))
        spectrum[bins] = np.median(np.abs(weights @ self._spectra[..., bins]) ** 2, axis=0)
        spectrum /= max(spectrum.sum(), 1e-300)
        middle = float(self.freqs[np.argmax(spectrum.cumsum() >= 0.5)])
        return Source(
            band=band,
            output=output,
            correlation=correlation,
            pattern=sign * pattern,
            weights=sign * weights,
            spectrum=spectrum,
            channel=channel,
            flags=source_flags(pattern, self.channel_sd, middle, self._sensors),
        )


def _scores_without(
    members: Sequence[Member], folds: Sequence[Fold], examples: Examples
) -> list[float]:
    """Return the held-out score with all bands, and then without each. The training mean of the
    tangent vectors is zero."""
    tested, by_fold = [], []
    for member, (train, test) in zip(members, folds, strict=True):
        tested.append(test[evenly(len(test), _MAX_WINDOWS // len(folds), examples.strata[test])])
        vectors = features_of(member, examples.apart_from(train), tested[-1])
        kept = 1 - np.eye(vectors.shape[1] + 1, vectors.shape[1], k=-1, dtype=vectors.dtype)
        by_fold.append([member.head.predict(vectors * bands[:, np.newaxis]) for bands in kept])
    index = np.concatenate(tested)
    labels = examples.labels[index]
    return [
        scores(labels, outputs, examples.correlated_within[index])[headline(labels)]
        for outputs in np.concatenate(by_fold, axis=1)
    ]
