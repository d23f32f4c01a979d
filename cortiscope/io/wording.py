"""Small phrases that messages and pages share."""

from collections.abc import Iterable


def listed(items: Iterable[object], most: int = 24) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def printable(text: str) -> str:
    """Put a space for each character that could steer a terminal, or break a figure or XML."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def p_text(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"{p:.2g}"


def aligned(rows: Iterable[Iterable[str]]) -> str:
    """Return rows in columns for a terminal. Text from someone else's file cannot steer it."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
