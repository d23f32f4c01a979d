"""Small phrases that messages and pages share."""

from collections.abc import Iterable


def listed(items: Iterable[object], most: int = 24) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
