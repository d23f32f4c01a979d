"""Sizes far above real use, beyond which a file is refused before it is read."""

from features.errors import InputError

MOST_CHANNELS = 4096
MOST_MANIFEST_ROWS = 100_000
MOST_EVENT_ROWS = 1_000_000
LONGEST_LINE = 2**20
"""In characters. A spreadsheet's cell holds 32,767."""
LARGEST_WORKBOOK = 2**30
"""In bytes, unpacked."""


def check_channels(count: int, owner: object) -> None:
    if count > MOST_CHANNELS:
        raise InputError(
            f"{owner} has {count:,} channels, and the limit is {MOST_CHANNELS:,}. "
            "Export only those that you need."
        )
