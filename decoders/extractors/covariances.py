"""Extractors of covariance matrices, in bands and of evoked responses."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import fft

from decoders.examples import Examples
from decoders.extractors.bafs import Bafs
from decoders.extractors.bands import checked_limit, sampling_between
from decoders.preprocessing import Sampling
from decoders.steps import Extractor
from features.arrays import evenly
from features.covariance.bank import MAX_COMPONENTS, CovarianceBank
from features.covariance.evoked import EvokedCovariance
from features.errors import InputError, warn

_COVARIANCE_EDGES_HZ = (1.0, 4.0, 8.0, 13.0, 20.0, 30.0, 45.0, 70.0, 100.0, 150.0, np.inf)
_NARROW_EDGES_HZ = (0.5, 2, 4, 6, 8, 10, 12, 14, 17, 20, 25, *_COVARIANCE_EDGES_HZ[5:])
_MAX_NODES = 64
_WINDOWS_FOR_FILTERS = 500
_WINDOWS_FOR_RESPONSES = 10_000
_MAX_EVOKED_COMPONENTS = 24


@dataclass
class Covariances(Extractor):
    """Extracts a shrunk covariance matrix of the channels in each band.

    It gives (windows, bands, components, components). It must be a chain's only extractor, and
    `TangentSpace` follows it. The reference has [the method](methods.md#covariances-in-bands).

    Parameters
    ----------
    bands
        Pairs of edges in Hz, such as `[[8, 13], [13, 30]]`, which may overlap. By default the
        classical bands, or narrower ones if there are few channels.
    nodes
        In place of `bands`, this many nodes (2 to 64) of the BAFs' best basis for the training
        data.
    min_frequency, max_frequency
        The limits of all bands, in Hz. By default they end at 45 on the scalp, and at 100
        elsewhere.
    shrinkage
        How far each matrix is drawn towards the shape of the training data's: above 0, and at most
        1.
    components
        More channels than this are reduced to principal components in each band. At most 128.

    References
    ----------
    Barachant A, Bonnet S, Congedo M, Jutten C (2012). Multiclass brain-computer interface
    classification by Riemannian geometry. IEEE Transactions on Biomedical Engineering 59:920-928.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2, 1] = windows[1::2, 0] + 0.3 * windows[1::2, 1]  # the channels go together
    >>> covariances, head = decoders.Covariances(bands=[[8, 30]]), decoders.UntunedHead()
    >>> model = decoders.Chain([], [covariances], [decoders.TangentSpace()], head)
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    bands: Any = None
    nodes: int | None = None
    min_frequency: float = 0.0
    max_frequency: float | None = None
    shrinkage: float = 0.15
    components: int = 32

    def __post_init__(self) -> None:
        checked_limit(self.min_frequency, self.max_frequency)
        if self.bands is not None and not _are_bands(self.bands):
            raise InputError(f"model.bands must be such as [[8,13],[13,30]], not {self.bands}.")
        if self.nodes is not None and (self.bands or not 2 <= self.nodes <= _MAX_NODES):
            raise InputError(
                f"model.nodes must lie between 2 and {_MAX_NODES}, and takes the place of "
                "model.bands. Give one of the two."
            )
        if not 0 < self.shrinkage <= 1:
            raise InputError(
                f"model.shrinkage must be above 0 and at most 1, not {self.shrinkage:g}. Without "
                "shrinkage, a window holds too few cycles of a band for a covariance matrix of "
                "full rank."
            )
        if not 1 <= self.components <= MAX_COMPONENTS:
            raise InputError(f"model.components must lie between 1 and {MAX_COMPONENTS}.")

    def sampling(self, native: float, scalp: bool) -> Sampling:
        limit = super().sampling(native, scalp).max_frequency
        if self.bands:
            limit = min(max(4.0, *(high for _, high in self.bands)), native / 2)
        return sampling_between(self.min_frequency, self.max_frequency or limit, native)

    def fit_part(self, examples: Examples, seed: int) -> CovarianceBank:
        count, channels, _ = examples.windows.shape
        bank = CovarianceBank(
            examples.sampling.sfreq, self._bands(examples, seed), np.empty(0), self.shrinkage
        )
        sample = examples.windows.subset(evenly(count, _WINDOWS_FOR_FILTERS))
        return bank.fitted(sample, examples.channel_types or [""] * channels, self.components)

    def _bands(self, examples: Examples, seed: int) -> list[tuple[float, float]]:
        """Trim the bands to what is read. Whitening would restore what a stop band has removed."""
        sampling = examples.sampling
        freqs = fft.rfftfreq(examples.windows.samples, 1 / sampling.sfreq)
        highest = min(self.max_frequency or np.inf, sampling.max_frequency)
        # A 2 Hz band has 4 independent samples a second. Narrow bands need 2 for each channel.
        narrow = 4 * examples.seconds >= 2 * examples.windows.shape[1]
        asked = self.bands or pairwise(_NARROW_EDGES_HZ if narrow else _COVARIANCE_EDGES_HZ)
        if self.nodes:
            bafs = Bafs(
                min_frequency=self.min_frequency,
                max_frequency=self.max_frequency,
                n_nodes=self.nodes,
                order="frequency",
            )
            asked = bafs.fit_part(examples, seed).bands.tolist()
        bands = []
        for wanted in asked:
            low, high = max(wanted[0], self.min_frequency), min(wanted[1], highest)
            for first, last in sorted(sampling.stop_bands):
                low = last if first <= low < last else low
            for first, last in sorted(sampling.stop_bands, reverse=True):
                high = first if first < high <= last else high
            if ((freqs >= low) & (freqs < high) & (freqs > 0)).any():
                bands.append((float(low), float(high)))
            elif self.bands:
                warn(
                    f"The band {wanted[0]:g}-{wanted[1]:g} Hz is left out. It lies outside the "
                    "frequencies that are read, or is too narrow for windows of this length."
                )
        if not bands:
            raise InputError(
                f"A window of {examples.seconds:g} s holds none of the model's bands. Lengthen "
                "data.window, or widen the bands."
            )
        return bands


@dataclass
class EvokedResponses(Extractor):
    """Extracts xDAWN covariances, for windows that begin at events. `TangentSpace` must follow it.

    Each window is first brought to one size, so that blinks do not set the classes' means. Its
    predictor is right only for windows that begin at an event.

    Parameters
    ----------
    components
        The spatial filters for each class. All classes together get at most 24.
    max_frequency
        The highest frequency of a response, in Hz.

    References
    ----------
    Rivet B, Souloumiac A, Attina V, Gibert G (2009). xDAWN algorithm to enhance evoked potentials:
    application to brain-computer interface. IEEE Transactions on Biomedical Engineering
    56:2035-2043.

    Barachant A, Congedo M (2014). A plug&play P300 BCI using information geometry. arXiv:1409.0107.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 4, 128)), [0, 1] * 10
    >>> windows[1::2, :2, 30:50] += 30 * np.hanning(20)  # a peak at 0.3 s
    >>> evoked, head = decoders.EvokedResponses(components=1), decoders.UntunedHead()
    >>> model = decoders.Chain([], [evoked], [decoders.TangentSpace()], head)
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    components: int = 2
    max_frequency: float = 16.0
    fits_labels = True

    def __post_init__(self) -> None:
        if not (self.components >= 1 and self.max_frequency > 0):
            raise InputError(
                "EvokedResponses needs 1 or more components, and a max_frequency above 0."
            )

    def fit_part(self, examples: Examples, seed: int) -> EvokedCovariance:
        components = min(self.components, _MAX_EVOKED_COMPONENTS // len(examples.classes))
        if examples.continuous or not components:
            raise InputError(
                f"Evoked responses are the means of at most {_MAX_EVOKED_COMPONENTS} classes. "
                "Choose other features."
            )
        sample = examples.subset(
            evenly(len(examples.labels), _WINDOWS_FOR_RESPONSES, examples.labels)
        )
        sampling = examples.sampling
        limit = min(self.max_frequency, sampling.max_frequency)
        return EvokedCovariance.fit(
            sample.windows, sample.labels, sampling.sfreq, limit, components
        )


def _are_bands(bands: Any) -> bool:
    try:
        return 0 < len(bands) <= 256 and all(0 <= low < high < np.inf for low, high in bands)
    except (TypeError, ValueError):
        return False
