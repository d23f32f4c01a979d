"""A fitted set of brain activity features (BAFs), after Intrator's patent US 2016/0235351.

It needs no scikit-learn, and its fields are what a predictor stores.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from annotated_types import Ge

from features.arrays import Array, Windows, cached, in_batches
from features.baf import filter_bank, packets
from features.baf.atoms import Atoms
from features.baf.packets import Node
from features.baf.statistics import SHRINKAGES, STATISTICS, shrink
from features.bandpower import band_name
from features.stored import Key, WindowFormat, one_of, part

DECOMPOSITIONS = ("packets", "wavelet", "cosine")
_MAX_ATOM_VALUES = 2**28


@part("baf")
@dataclass(frozen=True, eq=False)
class Projection:
    sfreq: Annotated[float, Key("sfreq")]
    samples: Annotated[int, Key("samples")]
    decomposition: Annotated[str, Key("decomposition"), one_of(DECOMPOSITIONS)]
    wavelet: Annotated[str, Key("wavelet")]
    depth: Annotated[int, Key("depth"), Ge(0)]
    nodes: Annotated[Array, Key("nodes")]
    """(nodes, 2): level and position, in the order of the features."""
    denoise: Annotated[str, Key("denoise"), one_of(SHRINKAGES)]
    noise: Annotated[Array, Key("noise")]
    """(channels,): the noise SD that denoising assumes."""
    statistic: Annotated[str, Key("statistic"), one_of(STATISTICS)]
    log: Annotated[bool, Key("log")]
    mean: Annotated[Array, Key("mean")]
    sd: Annotated[Array, Key("sd")]
    """(channels, nodes), like `mean`: the normalisation."""

    @property
    def description(self) -> str:
        return "brain activity features"

    @property
    def axes(self) -> tuple[str, ...]:
        return "channel", "band"

    def __call__(self, windows: Windows) -> Array:
        """Return normalised features, (windows, channels, nodes)."""
        ascending, places = self._ascending
        activity = cached(ascending._activity, ascending._key, windows)
        return (activity.take(places, axis=-1) - self.mean) / self.sd

    @cached_property
    def basis(self) -> list[Node]:
        return [Node(int(level), int(position)) for level, position in self.nodes]

    @property
    def bands(self) -> Array:
        """(nodes, 2): the nominal edges of each node in Hz."""
        return np.array([node.band(self.sfreq) for node in self.basis])

    def band_edges(self, samples: int) -> Array:
        return self.bands

    @property
    def band_names(self) -> list[str]:
        return [band_name(*edges) for edges in self.bands]

    @cached_property
    def sizes(self) -> Array:
        return self._length // 2 ** self.nodes[:, 0]

    def fits(self, windows: WindowFormat) -> bool:
        if (self.sfreq, self.samples) != (windows.sfreq, windows.samples):
            return False
        if self.depth > math.log2(self.samples) or self.nodes.dtype.kind != "i":
            return False
        levels, positions = self.nodes.T
        atom_values = max(2**self.depth * self._length, (self._length // 2**self.depth) ** 2)
        return bool(
            self.mean.shape == self.sd.shape == (windows.channels, len(levels))
            and self.noise.shape == (windows.channels,)
            and ((levels >= 0) & (levels <= self.depth)).all()
            and ((positions >= 0) & (positions < 2**levels)).all()
            and self.sizes.sum() <= self._length
            and (self.decomposition == "cosine" or atom_values <= _MAX_ATOM_VALUES)
        )

    def coefficients(self, windows: Array) -> Array:
        """Return the coefficients of all nodes, one node after another along the last axis."""
        padded = packets.centre_and_pad(windows, self.depth)
        if self.decomposition == "cosine":
            return packets.cosine_coefficients(padded, self.basis)
        return self._atoms(padded)

    def denoised(self, coefficients: Array) -> Array:
        return shrink(coefficients, self.sizes, self.noise, self.denoise, self.samples)

    def _activity(self, windows: Windows) -> Array:
        values = self._statistic(windows)
        degree = STATISTICS[self.statistic].degree
        if not (self.log and degree):
            return values
        # The logarithm is not in the patent; energies are skewed. Denoising leaves exact zeros,
        # which read as the noise level and not as minus infinity.
        floor = self.noise[:, np.newaxis] ** degree + np.finfo(np.float32).tiny
        return np.log(values + floor)

    def _statistic(self, windows: Windows) -> Array:
        """Return (windows, channels, nodes). Plain energies need no coefficients to be kept."""
        if (self.statistic, self.denoise) != ("energy", "none") or self.decomposition == "cosine":
            return in_batches(self._from_coefficients, windows)
        if filter_bank.suits(self.wavelet, self._length):
            return in_batches(self._filter_bank.energies, windows, filter_bank.BATCH_SAMPLES)
        return in_batches(self._energies_from_atoms, windows)

    def _from_coefficients(self, windows: Array) -> Array:
        coefficients = self.denoised(self.coefficients(windows))
        return STATISTICS[self.statistic].measure(coefficients, self.sizes)

    def _energies_from_atoms(self, windows: Array) -> Array:
        return self._atoms.energies(packets.centre_and_pad(windows, self.depth))

    @property
    def _length(self) -> int:
        return packets.padded_length(self.samples, self.depth)

    @cached_property
    def _ascending(self) -> tuple["Projection", Array]:
        """The nodes in order of frequency, so that any order shares a cache; and their places."""
        order = np.argsort(self.bands[:, 0])
        return replace(self, nodes=self.nodes[order]), np.argsort(order)

    @cached_property
    def _key(self) -> str:
        """All that `_activity` depends on."""
        names = (field.name for field in fields(self) if field.name not in ("mean", "sd"))
        return repr(["baf", *(np.asarray(getattr(self, name)).tolist() for name in names)])

    @cached_property
    def _atoms(self) -> Atoms:
        return Atoms(self.wavelet, self.basis, self.depth, self._length)

    @cached_property
    def _filter_bank(self) -> filter_bank.FilterBank:
        return filter_bank.FilterBank(self.wavelet, self.basis, self._length)
