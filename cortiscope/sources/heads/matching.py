"""Matching the channels of data to those of a model, and refusing a model of other sensors."""

import re
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from cortiscope.io.channels import ChannelIndex
from cortiscope.io.wording import counted, listed
from features.arrays import Array
from features.errors import InputError, warn

MAGNETIC = ("mag", "grad")
# In metres and degrees: what is worth a warning, and what is refused.
_NOTICED, _REFUSED, _TURNED = 0.002, 0.005, 5.0
_REMEDY = "Compute the forward model from this recording's info."


class Names:
    """A model's or a covariance's channels. `MEG 0113` is `MEG0113`, and never `EEG 0113`."""

    def __init__(self, names: Sequence[str], owner: str) -> None:
        self._count, self._index = len(names), ChannelIndex(names, owner)
        self._exact = {name: index for index, name in enumerate(names)}
        self._bare = {_bare(name): index for index, name in enumerate(names)}
        self._magnetic = [name.upper().startswith("MEG") for name in names]

    def row(self, name: str, kind: str) -> Array:
        """Return the weights that make this channel or pair of theirs: all 0 if none do."""
        row = np.zeros(self._count)
        if (index := self._exact.get(name, self._bare.get(_bare(name)))) is not None:
            row[index] = 1
        elif kind not in MAGNETIC and not name.upper().removeprefix("EEG").strip().isdigit():
            for index, sign in (self._index.terms(name) or {}).items():
                row[index] = sign * (not self._magnetic[index])
        return row

    def rows(self, info: Any) -> Array:
        return np.array(list(map(self.row, info["ch_names"], info.get_channel_types())))


def _bare(name: str) -> str:
    """Drop spaces, and the serial number that a CTF system adds."""
    return re.sub(r"\s|(?<=\d)-\d{3,4}$", "", name.upper())


def marked_bad(rows: Array, names: Sequence[str], bads: Sequence[str]) -> Array:
    return np.count_nonzero(rows[:, np.isin(names, list(bads))], axis=1) > 0


def check_covered(info: Any, rows: Array, owner: str, model: str, theirs: Sequence[str]) -> None:
    if missing := [name for name, row in zip(info["ch_names"], rows, strict=True) if not row.any()]:
        spare = [name for name, used in zip(theirs, rows.T, strict=True) if not used.any()]
        raise InputError(
            f"{model} lacks {counted(len(missing), 'channel')} of {owner}: {listed(missing, 8)}.\n"
            + (f"It has these besides: {listed(spare, 8)}. " if spare else "")
            + "Rename the channels, leave them out, or give a file made for this recording."
        )


def check_geometry(info: Any, rows: Array, forward: Any, owner: str, model: str) -> None:
    """Compare the sensors and the head's position, as far as the data state them."""
    plain = np.flatnonzero(np.count_nonzero(rows, axis=1) == 1)
    theirs = {own["ch_name"]: own for own in forward["info"]["chs"]}
    order = forward["sol"]["row_names"]
    pairs = [(info["chs"][i], theirs[order[np.abs(rows[i]).argmax()]]) for i in plain]
    unfit = f"{model} does not fit {owner}"
    magnetic = [own["kind"] == mne.io.constants.FIFF.FIFFV_MEG_CH for own, _ in pairs]
    for meg, (own, other) in zip(magnetic, pairs, strict=True):
        if meg and own["unit"] != other["unit"]:
            raise InputError(f"{unfit}: {own['ch_name']} is another kind of sensor. {_REMEDY}")
        grades = int(own["coil_type"]) >> 16, int(other["coil_type"]) >> 16
        if meg and info["dev_head_t"] is not None and grades[0] != grades[1]:
            raise InputError(
                f"{unfit}: the data have gradient compensation {grades[0]}, and the model "
                f"{grades[1]}. {_REMEDY}"
            )
    here, there = (np.array([own[k]["loc"][:3] for own in pairs]).reshape(-1, 3) for k in (0, 1))
    known = np.isfinite(here + there).all(axis=1) & here.any(axis=1) & there.any(axis=1)
    apart = np.where(known, np.linalg.norm(here - there, axis=1), 0)
    if (moved := apart > _NOTICED).any():
        names = [pairs[index][0]["ch_name"] for index in np.argsort(-apart)[: moved.sum()]]
        difference = f"{listed(names, 4)} lie up to {1e3 * apart.max():.1f} mm from its sensors"
        if apart.max() > _REFUSED:
            raise InputError(f"{unfit}: {difference}. {_REMEDY}")
        warn(f"{model} nearly fits {owner}: {difference}.")
    if any(magnetic) and info["dev_head_t"] is not None:
        _check_head_position(info["dev_head_t"]["trans"], forward, owner, model)


def _check_head_position(to_head: Array, forward: Any, owner: str, model: str) -> None:
    change = to_head @ np.linalg.inv(forward["info"]["dev_head_t"]["trans"])
    centre = forward["source_rr"].mean(axis=0)
    shift = np.linalg.norm(change[:3, :3] @ centre + change[:3, 3] - centre)
    turn = np.degrees(np.arccos(np.clip((np.trace(change[:3, :3]) - 1) / 2, -1, 1)))
    difference = f"the head lies {1e3 * shift:.1f} mm and {turn:.1f}° from where the model has it"
    if shift > _REFUSED or turn > _TURNED:
        raise InputError(f"{model} does not fit {owner}: {difference}. {_REMEDY}")
    if shift > _NOTICED or turn > _TURNED * _NOTICED / _REFUSED:
        warn(f"{model} nearly fits {owner}: {difference}.")
