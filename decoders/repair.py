"""Estimating the part of a window that was not recorded, from the part that was.

Method: Repair of electrodes
----------------------------
A window is `ok` if the predictor's inputs follow exactly from the recording, whatever its reference
or pairs. It is `repaired`, in a file or a stream, if the recording:

- lacks an electrode, or marks it as bad. Electrodes within 25° of it that training never had are
  then used too, by spherical splines;
- has only pairs, such as the double banana, or other pairs than the predictor's;
- has names such as `Fp1-Cz`, where the predictor needs another reference that was not recorded;
- has an electrode that is flat, clipped, without samples, noisy or in an excursion. After a large
  fault, the repair lasts until the filters have settled: 1.5 s by default.

Every filter is linear and the same on each channel. So a window with a faulty or absent electrode
is the true one plus something unknown in a known subspace, however the fault has rung in the
filters or spread through the reference. That subspace is replaced by its conditional mean, given
the rest, under the covariance that the training data had in each band.

A conditional mean has too little power and too low a rank, which log powers and tangent spaces take
for a change of state. So a stand-in for its error is added: a fixed pattern with the conditional
covariance, and with the spectrum of what is known of the same window.

A predictor from before 0.3.0 has no covariances. On the scalp it uses spherical splines (Perrin et
al. 1989) on the 10-05 positions, which do as well for lost electrodes, and worse for pairs.
Elsewhere it must be trained again.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Gt, Interval, MaxLen
from scipy import fft

from features.arrays import Array, Windows, batches
from features.stored import Key, WindowFormat, part, require

MAX_INPUTS = 512
"""With more inputs no repair is fitted, since its covariances would be most of a predictor."""

# The first band is the window's mean, which without a high-pass is each electrode's offset.
_EDGES_HZ = (1e-6, 4.0, 8.0, 13.0, 20.0, 30.0, 45.0, 90.0)
_RIDGE = 1e-4
"""The share of each input's variance that is added to the covariance, which an average reference
or a ring of pairs makes singular."""


@part("repair")
@dataclass(frozen=True, eq=False)
class Repair:
    """The covariance of the inputs in each band, from which lost ones are estimated."""

    covariances: Annotated[Array, Key("covariances")]
    """(bands, inputs, inputs), each at any scale."""
    edges: Annotated[list[float], Key("edges"), MaxLen(64)] = field(default_factory=list)
    """Between the bands, in Hz. A repair that was assumed, and not fitted, has none."""
    sfreq: Annotated[float, Key("sfreq"), Gt(0)] = 1.0
    residual: Annotated[float, Key("residual"), Interval(ge=0, le=1)] = 1.0
    """How much of the stand-in for the error is added. With 0, it gives the conditional mean."""

    def __call__(self, windows: Array, unknown: Array) -> Array:
        """Return (windows, inputs, samples), with the span of `unknown` estimated. See `Loss`."""
        if not (lost := unknown.shape[1]):
            return windows
        # Unlike a Fourier transform, this sees no jump between a window's ends.
        spectra = fft.dct(windows.astype(float), norm="ortho")
        signs = _signs(*windows.shape[1:])
        excess = np.empty((len(windows), lost, windows.shape[2]))
        bands = _bands(self.edges, self.sfreq, windows.shape[2])
        for band, (whitener, probes) in zip(bands, self._whiteners, strict=True):
            if band.start == band.stop:
                continue
            basis, triangle = np.linalg.qr(whitener @ unknown)
            white = whitener @ spectra[..., band]
            along = basis.T @ white
            level = _error_level(white - basis @ along, basis, probes, unknown)
            pattern = basis.T @ signs[:, band]
            pattern /= np.sqrt(np.square(pattern).mean(axis=0)) + 1e-9
            excess[..., band] = np.linalg.inv(triangle) @ (along - self.residual * level * pattern)
        return np.asarray(windows - unknown @ fft.idct(excess, norm="ortho"), windows.dtype)

    def recoverable(self, unknown: Array, centred: bool = False) -> "Recoverable":
        """Say how much variance is known after a repair, on average over the bands.

        If `centred`, what all inputs have in common does not count: it is the reference's.
        """
        of_all, of_lost = [], []
        for covariance, (whitener, _) in zip(self.covariances, self._whiteners, strict=True):
            view = np.eye(len(unknown)) - 1 / len(unknown) if centred else np.diag(1 / self._scales)
            triangle = np.linalg.qr(whitener @ unknown, mode="r")
            error = np.square(view @ unknown @ np.linalg.inv(triangle)).sum()
            seen = view @ covariance @ view.T
            basis = np.linalg.qr(view @ unknown)[0]
            of_all.append(1 - error / max(np.trace(seen), 1e-30))
            of_lost.append(1 - error / max(np.trace(basis.T @ seen @ basis), 1e-30))
        bands = slice(1, None) if self.edges else slice(None)
        return Recoverable(
            *(float(np.mean(shares[bands]).clip(0, 1)) for shares in (of_all, of_lost))
        )

    @cached_property
    def rank(self) -> int:
        """How many of the inputs are independent."""
        scaled = self.covariances.sum(axis=0) / np.outer(self._scales, self._scales)
        return int((np.linalg.eigvalsh(scaled) > 1e-5).sum())

    def check(self) -> None:
        shape = self.covariances.shape
        require(shape == (len(self.edges) + 1, *shape[-1:] * 2), "repair")
        require(0 < shape[1] <= MAX_INPUTS and self.edges == sorted(self.edges), "repair")
        require(np.isfinite(self.covariances).all() and self._whiteners, "repair")

    def fits(self, windows: WindowFormat) -> bool:
        return self.covariances.shape[1] == windows.channels and self.sfreq == windows.sfreq

    @cached_property
    def _scales(self) -> Array:
        """Each input's SD, which puts inputs in different units on a par."""
        variances = np.einsum("bii->i", self.covariances, dtype=float)
        return np.sqrt(np.maximum(variances, 1e-12 * variances.max() + 1e-30))

    @cached_property
    def _whiteners(self) -> list[tuple[Array, Array]]:
        """For each band, the matrix that whitens the inputs, and one whose columns are the inputs
        as whitened, less what cannot occur, as an offset under an average reference."""
        whiteners = []
        for covariance in self.covariances:
            scaled = covariance / np.outer(self._scales, self._scales)
            ridge = _RIDGE * max(np.trace(scaled) / len(scaled), 1e-12) * np.eye(len(scaled))
            whitener = np.linalg.inv(np.linalg.cholesky(scaled + ridge))
            variances, directions = np.linalg.eigh(whitener @ scaled @ whitener.T)
            possible = directions[:, variances > 0.5]
            whiteners.append((whitener / self._scales, possible @ possible.T @ whitener))
        return whiteners


class Recoverable(NamedTuple):
    """Shares of variance, from 0 to 1."""

    of_all: float
    of_lost: float
    """Of the inputs that were lost."""


@dataclass(frozen=True, eq=False)
class Loss:
    """What a window lacks. The windows of a recording that lack the same share one."""

    unknown: Array
    """(inputs, k): orthonormal directions, in which the inputs may be wrong by any amount."""
    causes: tuple[tuple[str, str], ...]
    """Pairs of an electrode and what is wrong with it, such as `("T5", "flat")`."""
    fallback: Repair
    """It is used for a decoder that has no repair of its own."""


def fit_repair(windows: Windows, sfreq: float, max_frequency: float) -> Repair:
    """Fit to (windows, inputs, samples) of training data.

    Each window counts equally in each band, so that blinks and a few loud people do not prevail.
    """
    _, inputs, samples = windows.shape
    edges = [edge for edge in _EDGES_HZ if edge < 0.8 * max_frequency]
    bands = _bands([*edges, max_frequency], sfreq, samples)[:-1]
    sums = np.zeros((len(bands), inputs, inputs))
    scales = None
    for batch in batches(windows):
        spectra = fft.dct(windows[batch], norm="ortho")
        if scales is None:
            scales = np.median(spectra[..., 1:].std(axis=2), axis=0)[:, np.newaxis]
            scales = np.maximum(scales, 1e-6 * scales.max() + 1e-20)
        for total, band in zip(sums, bands, strict=True):
            scaled = spectra[..., band] / scales
            scaled /= np.sqrt(np.square(scaled).sum(axis=(1, 2), keepdims=True)) + 1e-20
            rows = np.hstack(list(scaled)).astype(float)
            total += rows @ rows.T
    assert scales is not None
    # A short window has no frequency in some bands.
    sums[np.einsum("bii->b", sums) == 0] = sums.mean(axis=0)
    covariances = sums * (scales * scales.T) / windows.shape[0]
    return Repair(covariances.astype(np.float32), edges, sfreq)


def _error_level(known: Array, basis: Array, probes: Array, unknown: Array) -> Array:
    """Return (windows, 1, coefficients): how large the error is likely to be, as a multiple of the
    training data's. `known` is the whitened spectrum, less its part along the unknown `basis`.

    Each input that is left is predicted from the others. The geometric mean of those errors is
    unbiased for a log power, and one tense muscle hardly moves it.
    """
    probes = probes - basis @ (basis.T @ probes)
    lengths = np.linalg.norm(probes, axis=0)
    left = (lengths > 0.03 * lengths.max()) & (np.square(unknown).sum(axis=1) < 0.8)
    if not left.any():
        return np.zeros_like(known[:, :1])
    errors = np.square((probes[:, left] / lengths[left]).T @ known)
    powers = errors.mean(axis=2, keepdims=True) + 1e-30
    typical = np.exp(np.log(powers).mean(axis=1, keepdims=True))
    return np.asarray(np.sqrt(typical * (errors / powers).mean(axis=1, keepdims=True)))


def _bands(edges: list[float], sfreq: float, samples: int) -> list[slice]:
    """Return which coefficients of a window's cosine transform lie in each band."""
    cuts = np.searchsorted(np.arange(samples) * sfreq / (2 * samples), edges).tolist()
    return list(map(slice, [0, *cuts], [*cuts, samples]))


@lru_cache(8)
def _signs(inputs: int, samples: int) -> Array:
    """Return ±1 at random. Unlike NumPy's generators, a hash gives the same in every release."""
    digest = hashlib.shake_128(b"repair").digest(inputs * samples)
    return np.where(np.frombuffer(digest, np.uint8).reshape(inputs, samples) < 128, -1.0, 1.0)
