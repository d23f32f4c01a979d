"""What a scikit-learn estimator takes as windows: arrays, MNE Epochs, or lists of Epochs."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.utils import check_array

from features.arrays import Array, Windows, as_windows, evenly
from features.errors import InputError

# MNE holds signals in SI units. These factors give µV, fT, fT/cm and mV/m².
_BRAIN_GAINS = {
    **dict.fromkeys(("eeg", "ecog", "seeg", "dbs"), 1e6),
    **{"mag": 1e15, "grad": 1e13, "csd": 1e3},
}
_GAINS = _BRAIN_GAINS | dict.fromkeys(("eog", "ecg", "emg", "bio"), 1e6)
_NAMED_AS_BODY = re.compile(r"(?<![a-z])(E[CK]G|[HV]?EOG|EMG)|^[LR]OC\b|^chin", re.I)
_WINDOWS_FOR_AMPLITUDE = 16
_MAX_AMPLITUDE_RATIO = 1e3
"""Between arrays and Epochs. No brain differs so much, and a volt differs from a µV by more."""


@dataclass(frozen=True, eq=False)
class WindowLayout:
    """The rate and channels of the windows in `fit`, which later ones are held to."""

    sfreq: float | None
    channels: tuple[str, ...] | None
    """None for an array whose channels were not named."""
    types: tuple[str, ...] = ()
    """MNE's type of each channel, if the windows were Epochs."""
    positions: Array | None = None
    """(channels, 3) in metres, with NaN where the Epochs have none."""
    shape: tuple[int, ...] = ()
    """(channels, samples)."""
    amplitude: float = 0.0
    """The median SD."""
    array_gain: float = 1.0
    """The factor by which arrays are multiplied. Epochs know their unit."""

    @classmethod
    def fitted(
        cls, X: Any, sfreq: float | None, channels: Sequence[str] | None
    ) -> tuple[Self, Windows]:
        """Return the layout of X, and its (windows, channels, samples).

        Of Epochs it takes the named channels, or else the brain channels that none marks as bad.
        """
        layout = cls(sfreq, None if channels is None else tuple(channels))
        if pieces := epochs_in(X):
            names = layout.channels or _usable_channels(pieces)
            rate = float(pieces[0].info["sfreq"]) if sfreq is None else sfreq
            picks = _picks(pieces[0], names)
            positions = np.array([pieces[0].info["chs"][pick]["loc"][:3] for pick in picks])
            positions[~positions.any(axis=1)] = np.nan
            layout = cls(rate, names, tuple(pieces[0].get_channel_types(picks)), positions)
        windows = layout._from_epochs(pieces) if pieces else _from_array(X, min_samples=2)
        if channels is not None and len(channels) != windows.shape[1]:
            raise InputError(f"X has {windows.shape[1]} channels, but {len(channels)} are named.")
        return replace(layout, shape=windows.shape[1:], amplitude=_amplitude(windows)), windows

    def read(self, X: Any) -> Windows:
        """Return (windows, channels, samples). Epochs give their channels by name, and in µV."""
        pieces = epochs_in(X)
        windows = self._from_epochs(pieces) if pieces else _from_array(X, min_samples=1)
        if not pieces and self.array_gain != 1:
            windows = self.array_gain * windows[:]
        if bool(pieces) != bool(self.types):
            self._check_unit(_amplitude(windows))
        return windows

    def check_shape(self, shape: tuple[int, ...], estimator: object) -> None:
        """Refuse windows whose (channels, samples) differ from those in `fit`."""
        if shape == self.shape:
            return
        name = type(estimator).__name__
        message = (
            f"{name} was fitted to (channels, samples) of {self.shape}, but these windows have "
            f"{shape}. Cut them alike."
        )
        if shape[0] == self.shape[0] == 1:  # Rows of samples also get scikit-learn's wording.
            message += (
                f" X has {shape[1]} features, but {name} is expecting {self.shape[1]} features as "
                "input."
            )
        raise InputError(message)

    def _from_epochs(self, pieces: Sequence[Any]) -> Windows:
        names = self.channels or _usable_channels(pieces)
        parts = []
        for epochs in pieces:
            rate = epochs.info["sfreq"]
            if not np.isclose(rate, self.sfreq or rate, rtol=1e-4):
                raise InputError(
                    f"The Epochs are sampled at {rate:g} Hz, and not at the {self.sfreq:g} Hz of "
                    "`sfreq` or of the fit. Resample them, or leave `sfreq` out."
                )
            if len(epochs.times) != len(pieces[0].times):
                raise InputError("The Epochs differ in length. Crop them alike.")
            picks = _picks(epochs, names)
            gains = [_GAINS.get(kind, 1.0) for kind in epochs.get_channel_types(picks)]
            parts.append(epochs.get_data(picks, verbose="error") * np.array(gains)[:, np.newaxis])
        return as_windows(np.concatenate(parts))

    def _check_unit(self, amplitude: float) -> None:
        smaller, larger = sorted((amplitude, self.amplitude))
        if smaller and larger > _MAX_AMPLITUDE_RATIO * smaller:
            raise InputError(
                f"These windows have an SD of {amplitude:.2g}, and those of the fit had "
                f"{self.amplitude:.2g}. Epochs are read in µV, while `get_data()` gives volts. "
                "Pass Epochs both times, or arrays in µV."
            )


def epochs_in(X: Any) -> list[Any]:
    """Return X as a list of Epochs, which is what indexing by scikit-learn makes of them.

    For anything else the list is empty.
    """
    mne = sys.modules.get("mne")  # Whoever has Epochs has imported it.
    pieces = list(X) if isinstance(X, list | tuple) else [X]
    return pieces if mne and all(isinstance(piece, mne.BaseEpochs) for piece in pieces) else []


def good_channels(pieces: Sequence[Any], types: Sequence[str]) -> tuple[str, ...]:
    """Return the channels of these types that none of the Epochs marks as bad."""
    bad = {name for epochs in pieces for name in epochs.info["bads"]}
    pairs = zip(pieces[0].ch_names, pieces[0].get_channel_types(), strict=True)
    return tuple(name for name, kind in pairs if kind in types and name not in bad)


def count_features(X: Any, windows: Windows) -> int:
    """Return scikit-learn's `n_features_in_`: the length of the second axis of X."""
    if epochs_in(X) or windows.shape[1] > 1:
        return windows.shape[1]
    return int((X if hasattr(X, "shape") else np.asarray(X)).shape[1])


def _usable_channels(pieces: Sequence[Any]) -> tuple[str, ...]:
    """MNE types a channel `misc` if it is told nothing, so those stand in if there is no other."""
    typed = _BRAIN_GAINS.keys() & pieces[0].get_channel_types()
    if not (names := good_channels(pieces, list(typed) or ["misc"])):
        raise InputError(
            "The Epochs have no brain channel that is not marked as bad. Set their types, or name "
            "the inputs in `channels`."
        )
    # MNE also types every channel of an EDF file `eeg`, and so its heart, eyes and muscles.
    kinds = dict(zip(pieces[0].ch_names, pieces[0].get_channel_types(), strict=True))
    brain = (name for name in names if kinds[name] != "eeg" or not _NAMED_AS_BODY.search(name))
    return tuple(brain) or names


def _picks(epochs: Any, names: Sequence[str]) -> list[int]:
    places = {name.casefold(): place for place, name in enumerate(epochs.ch_names)}
    places |= {name: place for place, name in enumerate(epochs.ch_names)}
    picks = []
    for name in map(str, names):
        if (place := places.get(name, places.get(name.casefold()))) is None:
            raise InputError(
                f"The Epochs have no channel {name}, which is an input. Rename theirs, or fit "
                "without it."
            )
        if epochs.ch_names[place] in epochs.info["bads"]:
            raise InputError(
                f"The Epochs mark {name} as bad, which is an input. Interpolate it, or fit without "
                "it."
            )
        picks.append(place)
    return picks


def _from_array(X: Any, min_samples: int) -> Windows:
    if hasattr(X, "subset"):  # Windows that are read on demand may not fit in memory.
        return as_windows(X)
    if (mne := sys.modules.get("mne")) and isinstance(X, mne.io.BaseRaw):
        raise InputError("X is a Raw. Cut it into Epochs, as `mne.make_fixed_length_epochs` does.")
    try:
        values = check_array(
            X, allow_nd=True, ensure_all_finite=False, ensure_min_features=min_samples
        )
    except ValueError as error:
        cause = " ".join(line for line in str(error).splitlines() if "[" not in line)
        raise InputError(f"X must be (windows, channels, samples). {cause}") from error
    return values[:, np.newaxis] if values.ndim == 2 else as_windows(values)


def _amplitude(windows: Windows) -> float:
    sample = windows[evenly(windows.shape[0], _WINDOWS_FOR_AMPLITUDE)]
    with np.errstate(invalid="ignore"):
        sds = np.std(sample, axis=-1, dtype=float)
    return float(np.median(sds[sds > 0])) if (sds > 0).any() else 0.0
