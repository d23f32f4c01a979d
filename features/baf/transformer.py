"""Brain activity features (Intrator, US 2016/0235351), as a scikit-learn transformer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from features.arrays import Array, Windows, evenly, in_parts, standardised
from features.baf import basis, ordering, packets
from features.baf.packets import Node
from features.baf.projection import DECOMPOSITIONS, Projection
from features.baf.statistics import SHRINKAGES, STATISTICS, energy, noise_level, survivors
from features.epochs import WindowLayout, count_features
from features.errors import InputError, check_choice, is_paper

# Costs, noise and distances are averages that settle long before this many samples.
_SEARCH_SAMPLES = 2**23
_SEARCH_WINDOWS = 256
_DEFAULT_RATE_HZ = 256.0


class BrainActivityFeatures(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer from windows to brain activity features (BAFs).

    It turns (windows, channels, samples), (windows, samples) or MNE Epochs into (windows,
    features), each normalised by its mean and SD in `fit`. One basis and one order serve all
    channels, and the features come channel by channel. The reference has
    [the method](methods.md#brain-activity-features).

    Parameters
    ----------
    sfreq
        The sampling rate in Hz. Epochs bring theirs, which must agree. For arrays, by default 256.
    wavelet
        `haar`, `db1` to `db38`, `coif1` to `coif17`, `sym2` to `sym20`, or `meyer`.
    depth
        How often the spectrum is halved. By default down to about 1 Hz, if the window allows.
    decomposition
        `packets` searches for the best basis; `wavelet` (octaves) and `cosine` are fixed.
    band
        The lowest and highest frequency in Hz. By default all.
    cost
        `entropy`, which needs no labels, `supervised` or `hybrid`.
    supervision
        The weight of the supervised cost in the hybrid, from 0 to 1.
    n_nodes
        Take the best basis among those with this many nodes.
    denoise
        `none`, `donoho`, `hard`, `l1` or `l2`. Nodes that hold only noise are pruned.
    statistic
        `energy`, `max`, `mean`, `sd` or `negentropy`.
    log
        Take the statistic's logarithm, unless it is the negentropy.
    order
        `correlation` or `difference` shortens the wire, which is the sum of the distances between
        neighbouring features, as 1 - correlation or as their absolute difference. `frequency` sorts
        them by band.
    select
        Keep this many nodes: those with the most energy for their share of the wire.
    channels
        The names of an array's channels, which are otherwise numbered from 1. For Epochs, those to
        take: by default the brain channels that are not marked as bad.
    preset
        `paper` follows the patent: it takes no logarithm, and always denoises, by `donoho` unless
        `denoise` names another rule.

    Attributes
    ----------
    bands_
        (nodes, 2): the edges of each node in Hz, in the order of a channel's features.
    energy_share_, wire_share_
        Each node's share of the energy and of the wire, as they were before selection.

    References
    ----------
    Intrator N (2016). Systems and methods for brain activity interpretation. Patent application US
    2016/0235351.

    Coifman RR, Wickerhauser MV (1992). Entropy-based algorithms for best basis selection. IEEE
    Transactions on Information Theory 38:713-718.

    Examples
    --------
    >>> import numpy as np
    >>> from features import BrainActivityFeatures
    >>> windows = np.random.default_rng(0).standard_normal((20, 2, 512))
    >>> windows[0, 1] += 5 * np.sin(2 * np.pi * 10 * np.arange(512) / 128)
    >>> bafs = BrainActivityFeatures(128, depth=4, decomposition="cosine", channels=["Fp1", "O1"])
    >>> table = bafs.fit(windows[1:]).transform(windows)
    >>> table.shape, bafs.get_feature_names_out()[table[0].argmax()]
    ((20, 32), 'O1 8-12 Hz')
    """

    def __init__(
        self,
        sfreq: float | None = None,
        wavelet: str = "db4",
        depth: int | None = None,
        *,
        decomposition: str = "packets",
        band: tuple[float, float] | None = None,
        cost: str = "entropy",
        supervision: float = 0.5,
        n_nodes: int | None = None,
        denoise: str = "none",
        statistic: str = "energy",
        log: bool = True,
        order: str = "correlation",
        select: int | None = None,
        channels: Sequence[str] | None = None,
        preset: str = "default",
    ) -> None:
        self.sfreq = sfreq
        self.wavelet = wavelet
        self.depth = depth
        self.decomposition = decomposition
        self.band = band
        self.cost = cost
        self.supervision = supervision
        self.n_nodes = n_nodes
        self.denoise = denoise
        self.statistic = statistic
        self.log = log
        self.order = order
        self.select = select
        self.channels = channels
        self.preset = preset

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the basis, the pruning, the order and the normalisation, and return the transformer.

        Parameters
        ----------
        X : array of shape (windows, channels, samples), Epochs, or a list of Epochs
            The training windows.
        y : array of shape (windows,)
            Their classes, which only the `supervised` and `hybrid` costs need.
        """
        self.check_settings()
        layout, windows = WindowLayout.fitted(X, self.sfreq, self.channels)
        self.sfreq_ = float(layout.sfreq or _DEFAULT_RATE_HZ)
        self.layout_ = replace(layout, sfreq=self.sfreq_)
        self.n_features_in_ = count_features(X, windows)
        count, n_channels, samples = windows.shape
        labels = self._labels(y, count)
        limit = max(_SEARCH_WINDOWS, _SEARCH_SAMPLES // (n_channels * samples))
        searched = evenly(count, limit, labels)
        sample = _finite(np.asarray(windows[searched]))

        depth = self._depth(samples)
        nodes = self._basis(sample, None if labels is None else labels[searched], depth)
        paper = is_paper(self.preset)
        projection = Projection(
            sfreq=self.sfreq_,
            samples=samples,
            decomposition=self.decomposition,
            wavelet=self.wavelet,
            depth=depth,
            nodes=np.array(nodes),
            denoise="donoho" if paper and self.denoise == "none" else self.denoise,
            noise=np.zeros(n_channels, dtype=np.float32),
            statistic=self.statistic,
            log=self.log and not paper,
            mean=np.zeros((n_channels, len(nodes)), dtype=np.float32),
            sd=np.ones((n_channels, len(nodes)), dtype=np.float32),
        )
        if projection.denoise != "none":
            projection = _pruned(projection, sample)
        mean, sd = _moments(projection, windows)
        projection = replace(projection, mean=mean, sd=np.where(sd > 1e-6 * np.abs(mean), sd, 1))
        self.projection_ = self._select_and_order(projection, sample)
        self.bands_ = self.projection_.bands
        return self

    def transform(self, X: Any) -> Array:
        """Return the features of each window.

        Parameters
        ----------
        X : array of shape (windows, channels, samples), Epochs, or a list of Epochs
            Windows of the same channels, length and unit as in `fit`.

        Returns
        -------
        array of shape (windows, channels * nodes)
            In SDs of the training windows. `get_feature_names_out` names the columns.
        """
        check_is_fitted(self, "projection_")
        windows = self.layout_.read(X)
        self.layout_.check_shape(windows.shape[1:], self)
        return _finite(self.projection_(windows)).reshape(windows.shape[0], -1)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return names such as `Fp1 8-10 Hz`."""
        check_is_fitted(self, "projection_")
        numbers = range(1, len(self.projection_.mean) + 1)
        channels = self.layout_.channels or [f"ch{i}" for i in numbers]
        names = [
            f"{channel} {band}" for channel in channels for band in self.projection_.band_names
        ]
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def check_settings(self) -> None:
        """Refuse what no data could make right."""
        packets.check_wavelet(self.wavelet)
        check_choice("decomposition", self.decomposition, DECOMPOSITIONS)
        check_choice("cost", self.cost, basis.COSTS)
        check_choice("denoise", self.denoise, SHRINKAGES)
        check_choice("statistic", self.statistic, STATISTICS)
        check_choice("order", self.order, ordering.ORDERS)
        if is_paper(self.preset) and self.cost != "entropy":
            raise InputError(
                f"The patent gives no formula for the {self.cost} cost, so preset=paper has the "
                "entropy. Leave out the cost or the preset."
            )
        for name in ("sfreq", "depth", "n_nodes", "select"):
            value = getattr(self, name)
            if value is not None and not value > 0:
                raise InputError(f"{name} must be above 0, not {value}.")
        if not 0 <= self.supervision <= 1:
            raise InputError(f"supervision must lie between 0 and 1, not {self.supervision}.")
        if self.band is not None and not (len(self.band) == 2 and 0 <= self.band[0] < self.band[1]):
            raise InputError(f"band must be a lower and a higher frequency, not {self.band}.")
        if self.decomposition != "packets" and (self.n_nodes or self.cost != "entropy"):
            raise InputError(
                f"The {self.decomposition} decomposition is fixed, so it takes neither a cost nor "
                "n_nodes. Use packets, or use select to keep fewer nodes."
            )

    def _labels(self, y: Any, count: int) -> Array | None:
        if self.cost == "entropy":
            return None
        if y is None or len(y) != count or len(np.unique(y)) < 2:
            raise InputError(
                f"The {self.cost} cost needs a label for each window, of two classes or more. "
                "Pass y, or use the entropy cost."
            )
        return np.asarray(y)

    def _span(self) -> basis.Span:
        if self.band is None:
            return basis.WHOLE
        return 2 * self.band[0] / self.sfreq_, min(2 * self.band[1] / self.sfreq_, 1.0)

    def _depth(self, samples: int) -> int:
        deepest = int(np.log2(samples))
        if self.depth is not None:
            if self.depth > deepest:
                raise InputError(
                    f"A window of {samples} samples can be halved {deepest} times, "
                    f"not {self.depth}. Lower the depth, or lengthen the window."
                )
            return self.depth
        # Bands of about 1 Hz with at least 4 coefficients, or finer if the count needs it.
        depth = max(1, min(round(np.log2(self.sfreq_ / 2)), deepest - 2))
        wanted = self.n_nodes or 1
        while depth < deepest and len(basis.uniform_basis(depth, self._span())) < wanted:
            depth += 1
        return depth

    def _basis(self, sample: Array, labels: Array | None, depth: int) -> list[Node]:
        span = self._span()
        finest = basis.uniform_basis(depth, span)
        if not finest:
            raise InputError(
                f"No node of depth {depth} at {self.sfreq_:g} Hz lies in the band {self.band}. "
                "Widen the band, or raise the depth."
            )
        if self.decomposition == "cosine":
            return finest
        if self.decomposition == "wavelet":
            return basis.wavelet_basis(depth, span)
        windows = packets.centre_and_pad(sample, depth)
        if labels is None:
            costs = basis.entropy_costs(windows, self.wavelet, depth)
        else:
            costs = basis.supervised_costs(windows, labels, self.wavelet, depth)
        if self.cost == "hybrid":
            entropy = basis.entropy_costs(windows, self.wavelet, depth)
            costs = basis.hybrid_costs(entropy, costs, self.supervision)
        return basis.best_basis(costs, span, self.n_nodes)

    def _select_and_order(self, projection: Projection, sample: Array) -> Projection:
        activity = projection(sample).reshape(-1, len(projection.nodes))
        distance = ordering.distances(standardised(activity), self.order)

        def in_order(nodes: Array) -> Array:
            if self.order == "frequency":
                return nodes
            return nodes[ordering.shortest_wire(distance[np.ix_(nodes, nodes)])]

        path = in_order(np.arange(len(distance)))
        wire_share = ordering.wire_shares(distance, path)
        energy_share = _energy_shares(projection, sample)
        if self.select is not None and self.select < len(path):
            merit = energy_share / np.maximum(wire_share, 1e-12)
            path = in_order(np.sort(np.argsort(-merit, kind="stable")[: self.select]))
        self.energy_share_ = energy_share[path]
        self.wire_share_ = wire_share[path]
        return _with_nodes(projection, path)


def _moments(projection: Projection, windows: Windows) -> tuple[Array, Array]:
    """Return each feature's mean and SD, from a part of the windows at a time."""
    count = 0
    mean, squares = np.zeros((2, *projection.mean.shape))
    for part in in_parts(windows):
        activity = _finite(projection(part))
        added = len(activity)
        step = activity.mean(axis=0, dtype=float) - mean
        squares += added * (activity.var(axis=0, dtype=float) + step**2 * count / (count + added))
        count += added
        mean += step * (added / count)
    return mean.astype(np.float32), np.sqrt(squares / count).astype(np.float32)


def _energy_shares(projection: Projection, sample: Array) -> Array:
    """Return each node's part of the basis's energy, averaged over windows and channels."""
    energies = energy(projection.coefficients(sample), projection.sizes) * projection.sizes
    return (energies / np.maximum(energies.sum(axis=-1, keepdims=True), 1e-37)).mean(axis=(0, 1))


def _pruned(projection: Projection, sample: Array) -> Projection:
    noisy = projection.coefficients(sample)
    upper = projection.bands[:, 1]
    top_octave = np.repeat(upper > upper.max() / 2, projection.sizes)
    projection = replace(projection, noise=noise_level(noisy[..., top_octave]))
    kept = survivors(noisy, projection.denoised(noisy), projection.sizes)
    if not kept.any():
        raise InputError(
            f"No band rises above the noise, so denoise={projection.denoise} prunes them all. "
            "Use denoise=none, without preset=paper."
        )
    return _with_nodes(projection, np.flatnonzero(kept))


def _with_nodes(projection: Projection, index: Array) -> Projection:
    mean, sd = projection.mean[:, index], projection.sd[:, index]
    return replace(projection, nodes=projection.nodes[index], mean=mean, sd=sd)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise InputError("X holds NaN or infinite samples. Leave those windows out.")
    return values
