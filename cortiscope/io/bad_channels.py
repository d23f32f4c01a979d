"""Channels that their file marks as bad: nothing is read from them, unless the user says so."""

from dataclasses import replace

from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from features.errors import InputError


def refuse_bad_channels(recording: Recording, reader: str) -> None:
    """`recording` holds just the channels that `reader`, such as "the model", needs."""
    if bad := [channel.name for channel in recording.channels if channel.bad]:
        raise InputError(
            f"{recording.name} marks {listed(bad, 6)} as bad, which {reader} needs. To use bad "
            "channels all the same, pass --use-bad-channels (for train and evaluate "
            "data.use_bad_channels=true, in Python use_bad_channels=True)."
        )


def without_bad_marks(recording: Recording) -> Recording:
    channels = tuple(replace(channel, bad=False) for channel in recording.channels)
    return replace(recording, channels=channels)
