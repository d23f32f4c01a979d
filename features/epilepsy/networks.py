"""The networks of a seizure, designed from an outline (Ossadtchi et al. 2010).

Pairs of electrodes whose phase coupling rises are grouped by the time course of that rise. Only the
rise counts, as a shared reference and volume conduction couple channels all the time.

Format: Table of seizure networks
---------------------------------
`detect networks` and `features.seizure_networks` give a row for each channel of each network. The
table is empty if no network stands out.

- `onset`, `duration`, `frequency`: Those of the network, in seconds and Hz.
- `channel`, `trial_type`: The channel, and `network`.
- `network`: Its number, from 1, by onset.
- `first`: Whether it starts a window or more before the next.
- `recruited`: Whether the channel is in no earlier network.
- `pairs`: How many of the network's pairs have this channel.
- `coupling`, `resting_coupling`: The pairs' phase-locking value in the network, and at rest.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal, sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from features import quality
from features.arrays import Array, evenly
from features.detection import LEADING_COLUMNS, tally, valid_samples, warn_of_faults
from features.epilepsy.deflections import without_hum
from features.errors import InputError
from features.inputs import Band, as_signals, checked_band

_DEFAULT_BAND_HZ = (4.0, 40.0)
# A window holds at least so many cycles of the lowest frequency, and reciprocal bandwidths.
_MIN_WINDOW_CYCLES = 4
_MIN_TIME_BANDWIDTH = 8
_HOPS_PER_WINDOW = 4
_RESTING_WINDOWS = 5
_SUSTAINED_WINDOWS = 3
_MIN_WINDOWS = 10
_MEDIAN_STEP_IN_SDS = 0.954
"""The median distance between two independent Gaussian values."""

# How far a pair's phase-locking value (PLV) must rise. A pair in no group needs more SDs.
_MIN_RISE_SDS = 3.6
_MIN_PLV_RISE = 0.12
_LONE_PAIR_FACTOR = 1.3

# The pairs of one network differ by at most so much in course and in onset.
_MAX_COSINE_DISTANCE = 0.4
_MAX_WINDOWS_APART = 1.5
_MAX_PAIRS_CLUSTERED = 1500
_MAX_VALUES = 2**25
_COLUMNS = dict(zip(LEADING_COLUMNS, (float, float, int, str, float), strict=True)) | {
    "network": int,
    "first": bool,
    "recruited": bool,
    "pairs": int,
    "coupling": float,
    "resting_coupling": float,
}


class SeizureNetwork(NamedTuple):
    onset: float
    duration: float
    frequency: float
    pairs: Array
    """(pairs, 2) rows."""
    course: Array
    """The pairs' mean phase-locking value in each window."""
    coupling: float
    resting: float

    @property
    def rows(self) -> list[int]:
        return np.unique(self.pairs).tolist()


@dataclass(frozen=True, eq=False)
class Seizure:
    networks: list[SeizureNetwork]
    """From the earliest."""
    names: Sequence[Any]
    band: Band
    window: float
    times: Array
    overall: Array
    """The mean phase-locking value of all pairs in each window."""

    @property
    def earliest(self) -> list[SeizureNetwork]:
        """The first network, and any that start too soon after it to be told from it."""
        return [
            network
            for network in self.networks
            if network.onset < self.networks[0].onset + self.window
        ]

    @property
    def finding(self) -> str:
        if not self.networks:
            return (
                "No network stands out: no group of channels shows a lasting rise in phase "
                f"coupling at {self.band[0]:g} to {self.band[1]:g} Hz."
            )
        first, *later = self.networks
        if len(self.earliest) > 1:
            return (
                f"{len(self.earliest)} networks start within {self.window:.2g} s of each other, "
                f"from {first.onset:.1f} s, so none can be singled out as the first."
            )
        names = [str(self.names[row]) for row in first.rows]
        members = "channels " + ", ".join(names[:12])
        if len(names) > 12:
            members += f" and {len(names) - 12} more"
        if not later:
            return f"One network stands out. It starts at {first.onset:.1f} s and joins {members}."
        return (
            f"The first of {len(self.networks)} networks starts at {first.onset:.1f} s, "
            f"{later[0].onset - first.onset:.1f} s before the next. It joins {members}."
        )

    def table(self) -> pd.DataFrame:
        rows = []
        known = set[int]()
        for number, network in enumerate(self.networks, 1):
            first = number == 1 == len(self.earliest)
            for row in network.rows:
                event = network.onset, network.duration, row, "network", network.frequency
                place = number, first, row not in known, np.count_nonzero(network.pairs == row)
                rows.append((*event, *place, network.coupling, network.resting))
            known.update(network.rows)
        table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
        table = table.assign(channel=np.asarray(self.names)[table["channel"].to_numpy()])
        table.attrs = {"finding": self.finding}
        return table


def seizure_networks(
    x: Any, sfreq: float, *, band: Band | None = None, channels: Sequence[Any] | None = None
) -> pd.DataFrame:
    """Return the networks of channels whose phase coupling rises in a seizure.

    1. Each pair's phase-locking value is followed in windows of 1 s, or longer for a narrow or low
       band.
    2. A pair counts if it rises above its own level at rest, by 3.6 SDs for three windows or by 2.1
       for nine, and by at least 0.12. So constant coupling and single shared spikes do not count.
    3. Pairs that are alike in time course and onset, and are joined by their electrodes, form a
       network.
    4. The earliest is marked `first` if it leads the next by a window.

    It is designed from a few sentences on the paper in Ossadtchi's dissertation, so all its details
    and thresholds are ours. Any shared rhythm, such as alpha, can form a network.

    Parameters
    ----------
    x : array of shape (channels, samples)
        One seizure and at least the 5 s before it, 10 s or more in all.
    sfreq
        The sampling rate in Hz.
    band
        The frequencies whose phases are compared. By default 4 to 40 Hz. A narrower band around the
        seizure's rhythm finds weaker networks.
    channels
        Names for the `channel` column, which otherwise holds the row, from 0.

    Returns
    -------
    pandas.DataFrame
        The [table of networks](formats.md#table-of-seizure-networks). `attrs["finding"]` gives the
        result in a sentence.

    References
    ----------
    Ossadtchi A, Greenblatt R, Towle V, Kohrman M, Kamada K (2010). Inferring spatiotemporal network
    patterns from intracranial EEG data. Clinical Neurophysiology 121:823-835.

    Examples
    --------
    >>> import numpy as np
    >>> from features import seizure_networks
    >>> times = np.arange(4000) / 200
    >>> x = np.random.default_rng(0).standard_normal((6, 4000))
    >>> x[:3] += 3 * np.sin(2 * np.pi * 12 * times) * (times > 12)  # A, B and C lock at 12 s
    >>> networks = seizure_networks(x, 200, channels=list("ABCDEF"))
    >>> networks.query("first")["channel"].tolist()
    ['A', 'B', 'C']
    """
    signals, names = as_signals(x, sfreq, channels)
    return find_networks(signals, sfreq, band, names).table()


def settings_for(rows: int, seconds: float, sfreq: float, band: Any) -> tuple[Band, float]:
    """Return the band and the window's seconds, or refuse a stretch that cannot be analysed."""
    low, high = (
        (_DEFAULT_BAND_HZ[0], max(min(_DEFAULT_BAND_HZ[1], 0.4 * sfreq), 8))
        if band is None
        else checked_band(band)
    )
    if rows < 2:
        raise InputError(f"A network needs 2 channels or more, and there is {rows}.")
    if high > 0.45 * sfreq:
        raise InputError(
            f"A band up to {high:g} Hz needs a rate of {np.ceil(high / 0.45):g} Hz, and this is "
            f"{sfreq:g} Hz. Choose a lower band."
        )
    # Noise in a narrow band keeps its phase for long, and so looks locked in a short window.
    window = max(1.0, _MIN_WINDOW_CYCLES / low, _MIN_TIME_BANDWIDTH / (high - low))
    if seconds < _MIN_WINDOWS * window:
        raise InputError(
            f"{seconds:.4g} s are too few to see coupling rise at {low:g} to {high:g} Hz. Give "
            f"{_MIN_WINDOWS * window:.4g} s or more, from before the seizure."
        )
    longest = _MAX_VALUES / max(rows * sfreq / 4, rows * (rows - 1) / 2 * _HOPS_PER_WINDOW / window)
    if seconds > longest:
        raise InputError(
            f"{seconds:.0f} s of {rows} channels are too much to analyse at once. Give one seizure "
            f"of at most {longest:.0f} s (--start and --stop), or fewer channels."
        )
    return (low, high), window


def find_networks(
    signals: Array, sfreq: float, band: Any, names: Sequence[Any], start: float = 0.0
) -> Seizure:
    """Find the networks of one seizure. `start` is the time of the first sample."""
    band, window = settings_for(len(signals), signals.shape[1] / sfreq, sfreq, band)
    phasors, rate = _phasors(signals, sfreq, band, names)
    hop = round(window * rate / _HOPS_PER_WINDOW)
    pairs = np.column_stack(np.triu_indices(len(signals), 1))
    plv = phase_locking(phasors, hop)
    if not np.isfinite(plv).any():
        raise InputError("No two channels have a valid signal at once. Choose others.")
    times = start + (np.arange(plv.shape[1]) + _HOPS_PER_WINDOW / 2) * hop / rate
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Some pairs or windows are missing whole.
        overall = np.nanmean(plv, axis=0)
        resting, sds = _against_rest(plv)
    rise = np.nan_to_num(plv - resting[:, np.newaxis])
    strong = (sds > _MIN_RISE_SDS) & (_sustained(rise) > _MIN_PLV_RISE)
    active = np.flatnonzero(strong.any(axis=1))
    onsets = np.array([_span(rise[pair], strong[pair])[0] for pair in active])

    networks = []
    for group in _groups(rise[active], onsets, pairs[active]):
        members = active[group]
        if len(members) == 1 and sds[members].max() < _LONE_PAIR_FACTOR * _MIN_RISE_SDS:
            continue
        course, share = rise[members].mean(axis=0), strong[members].mean(axis=0)
        first, stop = _span(course, share >= share.max() / 2)
        during = phasors[
            np.unique(pairs[members]), first * hop : (stop + _HOPS_PER_WINDOW - 1) * hop
        ]
        course += resting[members].mean()
        networks.append(
            SeizureNetwork(
                onset=float(times[first]),
                duration=(stop - first) * hop / rate,
                frequency=_frequency(during, rate, band),
                pairs=pairs[members],
                course=course,
                coupling=float(course[first:stop].mean()),
                resting=float(resting[members].mean()),
            )
        )
    networks.sort(key=lambda network: network.onset)
    return Seizure(networks, names, band, window, times, overall)


def phase_locking(phasors: Array, hop: int) -> Array:
    """Return the phase-locking value of (pairs, windows), or NaN where a phasor is."""
    first, second = np.triu_indices(len(phasors), 1)
    windows = sliding_window_view(phasors, _HOPS_PER_WINDOW * hop, axis=1)[:, ::hop].swapaxes(0, 1)
    sums = np.array([np.abs(window @ window.conj().T)[first, second] for window in windows])
    return sums.T / (_HOPS_PER_WINDOW * hop)


def _phasors(signals: Array, sfreq: float, band: Band, names: Sequence[Any]) -> tuple[Array, float]:
    """Return each channel's unit phasor, NaN where it is missing or flat, and their rate."""
    block = quality.block_length(sfreq)
    places = np.arange(signals.shape[1])
    verdicts, _ = quality.block_faults(signals, sfreq, quality.silent_blocks(signals, sfreq))
    verdicts[verdicts == quality.CLIPPED] = quality.VALID  # Seizures clip, but keep their phase.
    tallies = np.array([tally(of_row, block, signals.shape[1]) for of_row in verdicts])
    warn_of_faults(tallies, sfreq, names)
    sos = signal.butter(4, band, "bandpass", fs=sfreq, output="sos")
    step = max(int(sfreq / (4 * band[1])), 1)
    phasors = np.full((len(signals), len(places[::step])), np.nan, dtype=np.complex64)
    for row, trace, verdict in zip(phasors, signals, verdicts, strict=True):
        if (valid := valid_samples(verdict, sfreq, len(trace))).any():
            bridged = without_hum(np.interp(places, places[valid], trace[valid]), sfreq)
            narrow = signal.sosfiltfilt(sos, bridged)[::step]
            analytic = signal.hilbert(narrow, fft.next_fast_len(len(narrow)))[: len(narrow)]
            row[:] = np.where(valid[::step], np.exp(1j * np.angle(analytic)), np.nan)
    return phasors, sfreq / step


def _against_rest(plv: Array) -> tuple[Array, Array]:
    """Return each pair's coupling at rest, and by how many SDs it is then lastingly exceeded."""
    level = np.arctanh(plv.clip(max=0.99))  # whose SD barely depends on the coupling
    steps = np.abs(level[:, _HOPS_PER_WINDOW:] - level[:, :-_HOPS_PER_WINDOW])
    sd = np.nanmedian(steps, axis=1, keepdims=True) / _MEDIAN_STEP_IN_SDS
    before = level[:, : _RESTING_WINDOWS * _HOPS_PER_WINDOW]
    at_rest = np.nanmedian(steps[:, : before.shape[1] - _HOPS_PER_WINDOW]) / _MEDIAN_STEP_IN_SDS
    sd = np.fmax(sd, np.nanmax([np.nanmedian(sd), at_rest, 0.02]))
    early = np.nanmedian(before, axis=1, keepdims=True)
    guess = np.fmin(early, np.nanmedian(level, axis=1, keepdims=True))
    rest = np.nanmean(np.where(level < guess + 3 * sd, level, np.nan), axis=1, keepdims=True)
    sds = np.nan_to_num((level - rest) / sd)
    # A rise that lasts three times as long need not be as high.
    return np.tanh(rest[:, 0]), np.maximum(_sustained(sds), np.sqrt(3) * _sustained(sds, 3))


def _sustained(values: Array, times: int = 1) -> Array:
    """Take a running median, so that a shared spike or artefact is not taken for a network."""
    size = times * _SUSTAINED_WINDOWS * _HOPS_PER_WINDOW + 1
    return np.array([ndimage.median_filter(row, size, mode="constant") for row in values])


def _span(rise: Array, strong: Array) -> tuple[int, int]:
    """Return the change points at which a rise passes half its height, going up and coming down."""

    def change(rise: Array, strong: Array) -> int:
        reach = int(strong.argmax()) + _SUSTAINED_WINDOWS * _HOPS_PER_WINDOW
        half = np.median(rise[strong.argmax() : reach]) / 2
        return int(np.cumsum(np.append(0, rise[:reach] - half))[:-1].argmin())

    first = change(rise, strong)
    return first, max(len(rise) - change(rise[::-1], strong[::-1]), first + 1)


def _groups(rise: Array, onsets: Array, pairs: Array) -> list[Array]:
    """Group pairs that are alike in course and onset, and are joined by their electrodes."""
    if len(rise) < 2:
        return [np.arange(1)] * len(rise)
    shapes = ndimage.uniform_filter1d(rise, 2 * _HOPS_PER_WINDOW, axis=1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    subset = np.argsort(onsets, kind="stable")[evenly(len(rise), _MAX_PAIRS_CLUSTERED)]
    # Networks that last equally long are all but alike in course, however clearly one leads.
    apart = np.abs(np.subtract.outer(onsets, onsets[subset]), dtype=np.float32)
    distance = np.maximum(
        (1 - shapes @ shapes[subset].T) / _MAX_COSINE_DISTANCE,
        apart / (_MAX_WINDOWS_APART * _HOPS_PER_WINDOW),
    )
    tree = hierarchy.linkage(squareform(distance[subset], checks=False), "average")
    labels = hierarchy.fcluster(tree, 1, "distance")[distance.argmin(axis=1)]
    groups = []
    size = pairs.max() + 1
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        graph = sparse.coo_array((np.ones(len(members)), pairs[members].T), shape=(size, size))
        parts = sparse.csgraph.connected_components(graph, directed=False)[1][pairs[members, 0]]
        groups += [members[parts == part] for part in np.unique(parts)]
    return groups


def _frequency(phasors: Array, rate: float, band: Band) -> float:
    size = min(round(2 * rate), phasors.shape[1])
    freqs, power = signal.welch(np.nan_to_num(phasors.real), rate, nperseg=size, nfft=4 * size)
    return float(np.clip(freqs[power.mean(axis=0).argmax()], *band))
