"""Which of the streams on the network is meant."""

import time
from typing import Any

from cortiscope.io.wording import listed
from cortiscope.live.incidents import tell
from cortiscope.live.lsl.library import pylsl
from features.errors import InputError

_ROUND_SECONDS = 0.8
"""Without multicast, liblsl asks most outlets only after 0.5 s. A namesake must be noticed."""


def visible() -> list[Any]:
    return list({own.uid(): own for own in pylsl().resolve_streams(_ROUND_SECONDS)}.values())


def find(wanted: str, wait: float) -> tuple[Any, list[Any]]:
    """Return the stream with this name, `name@host` or source ID, and all the others."""
    deadline, told = time.monotonic() + wait, False
    while True:
        streams = visible()
        found = [own for own in streams if own.name() == wanted] or [
            own for own in streams if wanted in (own.source_id() or None, _address(own))
        ]
        # Some programs give their markers the name of their signal.
        found = [own for own in found if _is_sampled(own)] or found
        if len(found) == 1:
            return found[0], [own for own in streams if own is not found[0]]
        if found:
            rivals = listed(sorted(f"{_address(s)} (source ID {s.source_id()!r})" for s in found))
            raise InputError(
                f"Several LSL streams answer to {wanted!r}: {rivals}. "
                "Give NAME@HOST or the source ID, or close the others."
            )
        if time.monotonic() >= deadline:
            names = listed(sorted({repr(own.name()) for own in streams}))
            seen = f"Those found are: {names}" if streams else "None was found at all"
            raise InputError(
                f"No LSL stream {wanted!r} appeared in {wait:g} s. {seen}. "
                "Start it, check the firewall, or give a longer --wait."
            )
        if not told:
            told = True
            tell(f"Looking for the LSL stream {wanted!r} ...")


def successor(lost: Any, others: list[Any], streams: list[Any]) -> Any | None:
    """Return the stream that a lost one has become, unless it may be another person's.

    Many programs draw a new source ID at each start. So failing that, it is the only one of that
    name on that host, provided that the lost one had no namesake there.
    """
    same = [own for own in streams if own.uid() == lost.uid()]
    named = [own for own in streams if _address(own) == _address(lost) and _is_sampled(own)]
    twins = {
        own.source_id() for own in others if _address(own) == _address(lost) and _is_sampled(own)
    }
    if lost.source_id() not in twins:
        same = same or [own for own in named if own.source_id() == lost.source_id()]
    found = same or ([] if twins else named)
    return found[0] if len(found) == 1 else None


def _address(info: Any) -> str:
    return f"{info.name()}@{info.hostname()}"


def _is_sampled(info: Any) -> bool:
    return bool(info.channel_format() != pylsl().cf_string)
