"""The channels of an LSL stream, which are described alike on the network and in an XDF file."""

from collections.abc import Sequence

from cortiscope.io.channels.names import kind_of
from cortiscope.io.formats.shared import channels_of, numbered
from cortiscope.io.recording import Channel
from features.errors import warn

FIELDS = ("label", "unit", "type")
# MNE-LSL states a unit as its power of ten.
_POWERS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}


def stream_channels(
    owner: object, count: int, kind: str, described: Sequence[Sequence[str]]
) -> tuple[Channel, ...]:
    """`described` has the `FIELDS` of each channel, and `kind` is the type of the whole stream."""
    if len(described) != count:
        if described:
            warn(f"{owner} has {count} channels but names {len(described)}, so none counts.")
        described = [["", "", ""]] * count
    labels, units, types = zip(*([own.strip() for own in row] for row in described), strict=True)
    names = [label or number for label, number in zip(labels, numbered(count), strict=True)]
    # Many devices call every channel EEG, so that type is left to the name.
    kinds = [kind_of(own or kind) for own in types]
    channels = channels_of(
        owner,
        names,
        [_POWERS.get(unit, unit) for unit in units],
        kinds=[None if own == "eeg" else own for own in kinds],
    )
    # A trigger's codes are no volts, though MNE-LSL gives them the power 0 too.
    return tuple(
        Channel(own.name, own.type, "") if own.type == "stim" and unit in _POWERS else own
        for own, unit in zip(channels, units, strict=True)
    )
