"""A fitted set of BAFs. It needs no scikit-learn, and its fields are what a predictor stores."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np

from features.arrays import Array, Windows, cached, in_batches
from features.baf import packets
from features.baf.atoms import Atoms
from features.baf.denoise import shrink
from features.baf.packets import Node
from features.baf.statistics import STATISTICS


@dataclass(frozen=True, eq=False)
class Projection:
    sfreq: float
    samples: int
    decomposition: str
    wavelet: str
    depth: int
    nodes: Array
    """(nodes, 2): level and position, in the order of the features."""
    denoise: str
    noise: Array
    """(channels,): the noise SD that denoising assumes."""
    statistic: str
    log: bool
    mean: Array
    sd: Array
    """(channels, nodes), like `mean`: the normalisation."""

    def __call__(self, windows: Windows) -> Array:
        """Return normalised features, (windows, channels, nodes)."""
        plain, places = self._ascending
        activity = cached(partial(in_batches, plain._activity), plain._key, windows)
        return (activity.take(places, axis=-1) - self.mean) / self.sd

    @cached_property
    def basis(self) -> list[Node]:
        return [Node(int(level), int(position)) for level, position in self.nodes]

    @property
    def bands(self) -> Array:
        """(nodes, 2): the nominal edges of each node in Hz."""
        return np.array([node.band(self.sfreq) for node in self.basis])

    @property
    def band_names(self) -> list[str]:
        return [f"{round(lo, 3):g}-{round(hi, 3):g} Hz" for lo, hi in self.bands]

    @cached_property
    def sizes(self) -> Array:
        return packets.padded_length(self.samples, self.depth) // 2 ** self.nodes[:, 0]

    def coefficients(self, windows: Array) -> Array:
        """Return the coefficients of all nodes, one node after another along the last axis."""
        x = packets.prepared(windows, self.depth)
        if self.decomposition == "cosine":
            return packets.cosine_coefficients(x, self.basis)
        return self._atoms(x)

    def denoised(self, coefficients: Array) -> Array:
        return shrink(coefficients, self.sizes, self.noise, self.denoise, self.samples)

    def _activity(self, windows: Array) -> Array:
        measure, degree = STATISTICS[self.statistic]
        values = measure(self.denoised(self.coefficients(windows)), self.sizes)
        if not (self.log and degree):
            return values
        # Denoising leaves exact zeros, which read as the noise level and not as minus infinity.
        floor = self.noise[:, np.newaxis] ** degree + np.finfo(np.float32).tiny
        return np.log(values + floor)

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
        length = packets.padded_length(self.samples, self.depth)
        return Atoms(self.wavelet, self.basis, self.depth, length)


def projection_of(decoder: object) -> Projection | None:
    """Return the BAFs of a decoder that reads nothing else."""
    extractor = getattr(decoder, "extractor", None)
    return extractor if isinstance(extractor, Projection) else None
