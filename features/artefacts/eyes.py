"""Removing blinks and eye movements, with a topography that adapts within each window.

The eyes' time courses are the EOG channels, or else the outputs of beamformers. Their slow part is
subtracted from every window alike, so that its absence does not tell which windows had a blink.
Their fast part, which shares its band with theta and alpha, is subtracted only during a blink or a
saccade. There the topography is estimated anew, since no two people have the same.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

import numpy as np
from scipy import fft, ndimage

from features.arrays import Array
from features.artefacts.bands import low_pass
from features.statistics import robust_sd
from features.stored import Key, WindowFormat, part, require

SLOW_HZ = 5.0
_FITTED_HZ = 7.0
_HIGHEST_HZ = 20.0
_EVENT_SDS = 3.0
_EVENT_SECONDS = 0.15
_USUAL_QUANTILE = 0.3
_ABRUPT_POWER = 4.0
_PRIOR_SECONDS = 1.0
"""The cohort's topography counts for as much as this much signal with no blink in it."""
_CLEAR_SDS = 4.5
_PRIOR_SHARE = 0.02
"""Of the training samples. The eyes must move for longer than this to outweigh the first guess."""
_COMMON_SHARE = 0.01
_LIVE_SHARE = 0.05
_SHRINKAGE = 0.02
_REFINEMENTS = 3
_NEAR_METRES = 0.12
_EYES = np.array([[-0.033, 0.085, -0.015], [0.033, 0.085, -0.015]])
"""In metres, in head coordinates."""


@part("eye_sources")
@dataclass(frozen=True, eq=False)
class EyeSources:
    filters: Annotated[Array, Key("filters")]
    """(sources, rows): they give the eyes' time courses, from the channels or from the EOG."""
    patterns: Annotated[Array, Key("patterns")]
    """(channels, sources): the training cohort's topographies."""
    levels: Annotated[Array, Key("levels")]
    """The SD of each time course while the eyes are still."""
    common: Annotated[Array, Key("common")]
    """1 for each source that moved often in training, and else 0. Only the slow part of those is
    subtracted from every window: a rare one can tell nothing of the labels."""

    def check(self) -> None:
        shapes = (
            self.filters.shape[:1],
            self.patterns.shape[1:],
            self.levels.shape,
            self.common.shape,
        )
        require(self.filters.ndim == 2 and len(set(shapes)) == 1, "list of eye sources")
        require((self.levels > 0).all(), "level of the eye sources")

    def artefact(self, windows: Array, rows: Array, sfreq: float) -> Array:
        """Return the eyes' share of the (windows, channels, samples)."""
        count, span = windows.shape[-1], max(round(_EVENT_SECONDS * sfreq), 1)
        courses = self.filters @ rows / self.levels[:, np.newaxis]
        courses -= np.median(courses, axis=-1, keepdims=True)
        spectra = fft.dct(courses) * low_pass(_HIGHEST_HZ, sfreq, count)
        common = self.common[:, np.newaxis]
        high_pass = 1 - common * low_pass(SLOW_HZ, sfreq, count)
        courses, fast = fft.idct(spectra), fft.idct(spectra * high_pass)

        # The eyes are told by their slow part, so that no burst of alpha is taken for them.
        slow = fft.idct(spectra * low_pass(_FITTED_HZ, sfreq, count))
        clear = _widened(np.abs(slow) - _CLEAR_SDS, 2 * span, span)
        moving = np.where(common, _widened(np.abs(slow) - _EVENT_SDS + 1, 2 * span, span), clear)
        power = ndimage.gaussian_filter1d(np.square(fast), span / 3) + 1e-12
        usual = np.quantile(power, _USUAL_QUANTILE, axis=-1, keepdims=True)
        abrupt = _widened(np.log2(power / usual / _ABRUPT_POWER), span, span)
        kept = 1 - moving * np.where(common, abrupt, 1)
        # What is kept makes up for the gaps, or the lost power would tell that there was a blink.
        kept /= np.maximum(np.square(kept).mean(axis=-1, keepdims=True), 0.25) ** (common / 2)
        removed = courses - fft.idct(fft.dct(fast * kept) * high_pass)

        patterns = self.patterns * self.levels
        weighted = clear * slow
        weighted -= weighted.mean(axis=-1, keepdims=True)
        among = weighted @ courses.mT
        prior = np.float32(_PRIOR_SECONDS * sfreq) * np.eye(len(self.levels), dtype=np.float32)
        change = np.linalg.pinv(among + prior) @ (weighted @ windows.mT - among @ patterns.T)
        return (patterns + change.mT) @ removed

    @classmethod
    def of_eog(cls, windows: Array, eog: Array, filters: Array) -> Self:
        """Fit by least squares (Gratton et al. 1983). Both signals are from `slow_samples`."""
        patterns = np.linalg.lstsq(eog.T, windows.T, rcond=1e-4)[0].T
        return cls._with_levels(filters, patterns, eog)

    @classmethod
    def of_scalp(cls, samples: Array, fields: Array) -> Self:
        """Fit LCMV beamformers (Van Veen et al. 1997) to (channels, samples) from `slow_samples`.

        They start from the (channels, sources) `fields`, which the largest deflections correct.
        """
        still = np.ones(samples.shape[1], dtype=bool)
        loudness = np.linalg.norm(samples, axis=0)
        typical = loudness <= np.quantile(loudness, 0.9)
        # An average reference takes the same from the fields as from the signal.
        span = samples @ samples.T
        fields = span @ np.linalg.pinv(span, 1e-8, hermitian=True) @ fields
        patterns = fields
        for _ in range(_REFINEMENTS):
            filters = _beamformers(samples[:, still & typical], patterns)
            courses = filters @ samples
            levels = _levels(courses)
            sizes = np.abs(courses) / levels[:, np.newaxis]
            still = sizes.max(axis=0) < _EVENT_SDS
            moving = sizes > _CLEAR_SDS
            weighted = np.sign(courses) * moving * (sizes == sizes.max(axis=0))
            prior = _PRIOR_SHARE * samples.shape[1] * levels
            patterns = (samples @ weighted.T + fields * prior) / (
                (courses * weighted).sum(axis=1) + prior
            )
        filters = _beamformers(samples[:, still & typical], patterns)
        return cls._with_levels(filters, patterns, filters @ samples)

    @classmethod
    def _with_levels(cls, filters: Array, patterns: Array, courses: Array) -> Self:
        levels = _levels(courses)
        common = (np.abs(courses.T) > _CLEAR_SDS * levels).mean(axis=0) > _COMMON_SHARE
        return cls(*(array.astype(np.float32) for array in (filters, patterns, levels, common)))


@part("eye_removal")
@dataclass(frozen=True, eq=False)
class EyeRemover:
    sfreq: Annotated[float, Key("sfreq")]
    from_scalp: Annotated[EyeSources | None, Key("from_scalp")]
    from_eog: Annotated[EyeSources | None, Key("from_eog")]
    """It is used in each window in which the EOG is live."""

    artefact: ClassVar[str] = "eyes"

    @property
    def description(self) -> str:
        return "removing the eyes"

    @property
    def method(self) -> str:
        courses = "the EOG" if self.from_eog else "beamformers on the scalp channels"
        return (
            f"their time courses were taken from {courses}, and subtracted with a topography "
            "that was adapted to each window"
        )

    @property
    def needs_auxiliary(self) -> bool:
        return self.from_scalp is None

    def __call__(self, windows: Array, auxiliary: Array | None) -> Array:
        windows = np.array(windows, dtype=np.float32)
        live = np.zeros(len(windows), dtype=bool)
        if self.from_eog and auxiliary is not None:
            sds = (self.from_eog.filters @ auxiliary).std(axis=-1)
            live = (sds > _LIVE_SHARE * self.from_eog.levels).all(axis=1)
            if live.any():
                windows[live] -= self.from_eog.artefact(windows[live], auxiliary[live], self.sfreq)
        if self.from_scalp and not live.all():
            others = windows[~live]
            windows[~live] -= self.from_scalp.artefact(others, others, self.sfreq)
        return windows

    def fits(self, windows: WindowFormat) -> bool:
        sources = filter(None, (self.from_scalp, self.from_eog))
        rows = {len(each.patterns) for each in sources}
        return self.sfreq == windows.sfreq and rows == {windows.channels}


def eye_fields(positions: Array) -> Array:
    """Return (channels, 2): rough fields of a blink and of a glance to the side.

    Each eye is a dipole that turns up or sideways. A channel with no position gets zeros.
    """
    offsets = positions[:, np.newaxis] - _EYES
    cubes = np.maximum(np.linalg.norm(offsets, axis=2, keepdims=True), 0.03) ** 3
    fields = np.nan_to_num((offsets / cubes).sum(axis=1)) @ np.array([[0, 0.4, 1], [1, 0, 0]]).T
    return fields / np.maximum(np.abs(fields).max(axis=0), 1e-30)


def near_eyes(positions: Array) -> Array:
    """Mark the channels that are as near to an eye as F3 and F7 are."""
    return np.linalg.norm(positions[:, np.newaxis] - _EYES, axis=2).min(axis=1) < _NEAR_METRES


def slow_samples(windows: Array, sfreq: float) -> Array:
    """Return (rows, samples): the windows end to end, in the eyes' band and at a rate to suit."""
    count = windows.shape[-1]
    spectra = fft.dct(windows, norm="forward") * low_pass(_FITTED_HZ, sfreq, count)
    spectra[..., 0] = 0
    kept = np.clip(round(3 * _FITTED_HZ * count / sfreq), 2, count)
    return np.hstack(list(fft.idct(spectra, n=kept, norm="forward"))).astype(float)


def _widened(evidence: Array, reach: int, ramp: int) -> Array:
    """Return a gate from 0 to 1 that opens around each sample with evidence above 0."""
    return ndimage.uniform_filter1d(ndimage.maximum_filter1d(np.clip(evidence, 0, 1), reach), ramp)


def _levels(courses: Array) -> Array:
    return np.maximum(robust_sd(courses), 1e-6)


def _beamformers(samples: Array, patterns: Array) -> Array:
    covariance = samples @ samples.T
    covariance += (_SHRINKAGE * np.diagonal(covariance).mean() + 1e-12) * np.eye(len(covariance))
    weights = np.linalg.solve(covariance, patterns).T
    return np.linalg.pinv(weights @ patterns) @ weights
