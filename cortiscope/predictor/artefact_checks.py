"""Which artefacts a training run looked for, as a card passes it on.

No flag does not mean a clean model, since a check may not have been made.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from cortiscope.io.wording import joined, printable

FLAGGED, CLEAR, OUT_OF_BAND, NOT_MADE = OUTCOMES = ("flagged", "clear", "out of band", "not made")
"""`out of band`: the model does not read the frequencies at which that artefact shows."""
_PLAIN_NAMES = {
    "eyes": "eye movements",
    "muscle": "muscle activity",
    "heart": "the heartbeat",
    "mains": "mains hum",
    "bad channel": "a faulty electrode",
    "a microphone effect": "sound picked up by the electrodes",
}


class ArtefactChecks(NamedTuple):
    flags: Sequence[str]
    outcomes: Mapping[str, str] | None
    """One of `OUTCOMES` for each kind of artefact. None if they were not recorded."""
    limits: Mapping[str, str]
    """Why a check was not made, or for one that is clear, how much of the model it left out."""

    def kinds(self, outcome: str) -> list[str]:
        return [kind for kind, found in (self.outcomes or {}).items() if found == outcome]

    @property
    def any_made(self) -> bool:
        return bool(self.flags or self.kinds(CLEAR))

    @property
    def suspicion(self) -> str:
        """The clause on what is flagged, to follow the predictor's name."""
        return f"may rely on artefacts ({_plain(self.flags, 'and')}) rather than on the brain"

    @property
    def gaps(self) -> str:
        """The sentences on what was not checked."""
        if self.outcomes is None:
            which = "other checks" if self.flags else "checks for artefacts"
            return f"Which {which} its training made is not recorded."
        return " ".join(
            f"No check was made for {_plain(kinds, 'or')}{f', as {why}' if why else ''}."
            for why, kinds in self._by_limit(NOT_MADE).items()
        )

    def in_plain_words(self) -> str:
        return f"It {self.suspicion}. {self.unflagged}".strip() if self.flags else self.unflagged

    @property
    def unflagged(self) -> str:
        """The sentences on all that is not flagged."""
        sentences = [
            f"Checks found no sign that it relies on {_plain(kinds, 'or')}"
            f"{f', but {limit}' if limit else ''}."
            for limit, kinds in self._by_limit(CLEAR).items()
        ]
        if kinds := self.kinds(OUT_OF_BAND):
            sentences.append(f"It does not read the main frequencies of {_plain(kinds, 'or')}.")
        return " ".join([*sentences, self.gaps]).strip()

    def _by_limit(self, outcome: str) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for kind in self.kinds(outcome):
            groups.setdefault(printable(self.limits.get(kind, "")), []).append(kind)
        return groups


def _plain(kinds: Iterable[str], conjunction: str) -> str:
    return printable(joined([_PLAIN_NAMES.get(kind, kind) for kind in kinds], conjunction))
