"""Descriptors of oscillations, as a scikit-learn transformer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from features.arrays import Array
from features.epochs import WindowLayout, count_features
from features.errors import InputError, check_choice
from features.inputs import checked_band
from features.oscillations import descriptors
from features.oscillations.descriptors import Describer


class OscillationDescriptors(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer that describes the oscillations in each window.

    It takes windows of shape (windows, channels, samples) or (windows, samples), MNE Epochs, or a
    list of either detector's tables. It returns an array of shape (windows or tables, descriptors),
    whose columns `get_feature_names_out` names. The
    [descriptors](methods.md#descriptors-of-oscillations) are the events' rate, occupancy, size and
    shape, for each band and overall.

    Parameters
    ----------
    sfreq
        The sampling rate in Hz. Epochs bring theirs, which must agree. Tables need none.
    detector
        `peaks` or `cyclic`, for windows.
    band
        The lowest and highest frequency in Hz. By default the detector's; for tables, all.
    bands
        Such as `{"theta": (5, 10)}`. By default delta, theta, alpha, beta, gamma and fast.
    pool
        Describe all channels' events together, and not channel by channel.
    settings
        Further keywords of the detector's function, such as `{"min_cycles": 4}`.
    channels
        The names of an array's channels; of Epochs or tables, those to describe. Of Epochs, they
        are by default the brain channels that are not marked as bad.
    seconds
        How long a signal each table covers. A detector's own table knows it.

    Attributes
    ----------
    bands_ : dict
        The bands that lie within the detector's range, in Hz.
    channels_ : list
        The channels that are described.
    fill_ : array of shape (descriptors,)
        The training means, which stand in where a band has no event.

    References
    ----------
    Ma L, Sands T, Khodagholy D, Gelinas J. Time domain-based oscillatory feature extraction for
    high spatiotemporal resolution neurophysiologic data.

    Examples
    --------
    >>> import numpy as np
    >>> from features import OscillationDescriptors
    >>> windows = np.random.default_rng(0).standard_normal((2, 1, 2000))
    >>> windows[1] += 5 * np.sin(2 * np.pi * 10 * np.arange(2000) / 200)  # lasting alpha
    >>> descriptors = OscillationDescriptors(sfreq=200, band=(4, 30), pool=True)
    >>> table = descriptors.set_output(transform="pandas").fit_transform(windows)
    >>> (table["alpha occupancy"] > 0.5).tolist()
    [False, True]
    """

    def __init__(
        self,
        sfreq: float | None = None,
        detector: str = "peaks",
        *,
        band: tuple[float, float] | None = None,
        bands: Mapping[str, Sequence[float]] | None = None,
        pool: bool = False,
        settings: Mapping[str, Any] | None = None,
        channels: Sequence[Any] | None = None,
        seconds: float | None = None,
    ) -> None:
        self.sfreq = sfreq
        self.detector = detector
        self.band = band
        self.bands = bands
        self.pool = pool
        self.settings = settings
        self.channels = channels
        self.seconds = seconds

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None, **ignored: Any) -> Array:
        check_choice("detector", self.detector, descriptors.DETECTORS)
        named = [] if self.channels is None else list(self.channels)
        self.describer_: Describer | None = None
        if (tables := _tables(X)) is not None:
            band = (0, np.inf) if self.band is None else checked_band(self.band)
            self.bands_ = descriptors.bands_within(band, self.bands)
            self.channels_ = list(
                named or dict.fromkeys(name for table in tables for name in _channels_of(table))
            )
        else:
            self.layout_, windows = WindowLayout.fitted(X, self.sfreq, self.channels)
            self.n_features_in_ = count_features(X, windows)
            (count, samples), sfreq = self.layout_.shape, self.layout_.sfreq
            if not (sfreq and sfreq > 0):
                raise InputError("Windows of signal need sfreq, their sampling rate in Hz.")
            method = descriptors.method_named(self.detector).for_signal(
                sfreq, samples / sfreq, self.band, **self.settings or {}
            )
            self.bands_ = descriptors.bands_within(method.band, self.bands)
            self.channels_ = list(self.layout_.channels or (f"ch{i + 1}" for i in range(count)))
            self.describer_ = Describer(self.detector, vars(method), self.bands_, self.pool)
        values = self._measured(X)
        self.fill_ = descriptors.fill_values(values)
        return np.where(np.isnan(values), self.fill_, values)

    def transform(self, X: Any) -> Array:
        """Return the descriptors of each window.

        Parameters
        ----------
        X : array of shape (windows, channels, samples), Epochs, or a list of tables
            Of the same kind and channels as in `fit`.

        Returns
        -------
        array of shape (windows, descriptors)
            `get_feature_names_out` names the columns.
        """
        check_is_fitted(self, "fill_")
        values = self._measured(X)
        return np.where(np.isnan(values), self.fill_, values)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return names such as `Fp1 alpha rate`, or if pooled `alpha rate`."""
        check_is_fitted(self, "fill_")
        prefixes = [""] if self.pool else [f"{name} " for name in self.channels_]
        names = descriptors.descriptor_names(self.bands_)
        return np.array([prefix + name for prefix in prefixes for name in names], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        tags.input_tags.two_d_array = False  # Rows of samples will do, but no table of features.
        return tags

    def _measured(self, X: Any) -> Array:
        if (tables := _tables(X)) is not None:
            return np.array([self._of_table(table).ravel() for table in tables])
        if self.describer_ is None:
            raise InputError("The descriptors were fitted to event tables, so give them tables.")
        # Pooled descriptors suit any channels, so they need not be those of the fit.
        any_channels = self.pool and self.channels is None
        windows = (replace(self.layout_, channels=None) if any_channels else self.layout_).read(X)
        if not self.pool and windows.shape[1] != len(self.channels_):
            raise InputError(
                f"X has {windows.shape[1]} channels, where {len(self.channels_)} were fitted."
            )
        return self.describer_.measured(windows).reshape(windows.shape[0], -1)

    def _of_table(self, events: pd.DataFrame) -> Array:
        needed = ["onset", *descriptors.MEASURES.values()]
        if absent := [name for name in ("channel", *needed) if name not in events]:
            raise InputError(f"An event table lacks {', '.join(absent)}. Give a detector's table.")
        searched = events.attrs.get("searched", {})
        if not (self.seconds or searched):
            raise InputError("An event table does not say how long its signal was. Give seconds.")
        from_table = self.pool and self.channels is None
        channels = (_channels_of(events) or [0]) if from_table else self.channels_
        rows = pd.Index(channels).get_indexer(events["channel"])
        if self.channels is None and (rows < 0).any():
            unknown = events["channel"][rows < 0].iloc[0]
            raise InputError(
                f"A table has the channel {unknown}, which was not fitted. Use pool=True, or name "
                "the channels."
            )
        columns = {name: events[name].to_numpy(float)[rows >= 0] for name in needed}
        lengths = np.array([self.seconds or searched.get(name, 0.0) for name in channels])
        pooled = len(channels) if self.pool else 1
        return descriptors.describe(columns, rows[rows >= 0], lengths, pooled, self.bands_)


def _tables(X: Any) -> list[pd.DataFrame] | None:
    if isinstance(X, pd.DataFrame) and "onset" in X:
        return [X]
    if isinstance(X, list | tuple) and X and all(isinstance(table, pd.DataFrame) for table in X):
        return list(X)
    return None


def _channels_of(events: pd.DataFrame) -> list[Any]:
    return list(events.attrs.get("searched") or pd.unique(events.get("channel", pd.Series())))
