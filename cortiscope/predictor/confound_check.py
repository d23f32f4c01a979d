"""What the search for confounds found in a run, as cards, tags and tables pass it on."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from cortiscope.io.wording import joined, listed, printable

NONE, NOT_TESTED = "none", "not tested"
_HARMLESS = "harmless"
_MEANING_BY_VERDICT = {
    "inseparable": "The study cannot tell whether the model reads the brain or only that.",
    "explains the score": "That may account for the score, which then says nothing of the brain.",
    "partly explains the score": "That accounts for a part of the model's score.",
    "undecided": "The model may have learnt that, and not the brain's activity.",
    _HARMLESS: "The model's score held when that was allowed for.",
}
"""The gravest comes first."""
_PLAIN_NAMES = {
    "mains": "mains hum (electrical noise at 50 or 60 Hz)",
    "order": "order of recording",
    "length": "length of recording",
    "silences": "the silences before the words",
}


class ConfoundCheck(NamedTuple):
    flagged: Sequence[str] | None
    """The names of the confounds, or None if none was sought."""
    verdicts: Mapping[str, str]
    """What each means for the score, if it was followed up."""
    not_excluded: Sequence[str]
    """Covariates that are uneven, in a study too small to tell that from chance."""

    @classmethod
    def of(cls, metrics: Mapping[str, Any]) -> Self:
        """Read the content of a metrics.json, of any version."""
        flagged = metrics.get("confounds")
        untested = (
            "states" in metrics  # They have no labels.
            or ("checks" in metrics and not metrics["checks"]["silences"]["tested"])
            # Before there were verdicts, only a manifest's further columns were tested.
            or (metrics.get("covariates") == {} and "confound_verdicts" not in metrics)
        )
        return cls(
            None if untested and not flagged else flagged,
            metrics.get("confound_verdicts", {}),
            metrics.get("confounds_not_excluded", []),
        )

    @classmethod
    def joined(cls, checks: Iterable["ConfoundCheck"]) -> Self:
        """Sum up several runs: each confound keeps its gravest verdict, and all must be tested."""
        checks = list(checks)
        names = list(dict.fromkeys(name for check in checks for name in check.flagged or ()))
        verdicts = {
            name: _gravest(c.verdicts.get(name) for c in checks if name in (c.flagged or ()))
            for name in names
        }
        uneven = dict.fromkeys(name for check in checks for name in check.not_excluded)
        tested = names or (checks and all(check.flagged is not None for check in checks))
        return cls(names if tested else None, verdicts, [n for n in uneven if n not in names])

    @property
    def verdict(self) -> str:
        """The gravest, or nothing if no confound is flagged."""
        return _gravest(map(self.verdicts.get, self.flagged)) if self.flagged else ""

    @property
    def taints(self) -> bool:
        return self.verdict not in ("", _HARMLESS)

    @property
    def cell(self) -> str:
        """For a table or a tag: the names, `none` or `not tested`."""
        return NOT_TESTED if self.flagged is None else ", ".join(self.flagged) or NONE

    @property
    def brief(self) -> str:
        """For a researcher: the names with their verdicts."""
        if self.flagged is None:
            return NOT_TESTED
        named = (f"{n} ({self.verdicts[n]})" if n in self.verdicts else n for n in self.flagged)
        uneven = f"; not excluded: {listed(self.not_excluded)}" if self.not_excluded else ""
        return printable((listed(named) or ("none shown" if uneven else "none found")) + uneven)

    def in_plain_words(self, link: str) -> str:
        """For a predictor's user. `link` leads to the names: `the classes also differed in`."""
        if self.flagged is None:
            return "Not tested in its training data."
        if not self.flagged and self.not_excluded:
            return (
                f"Not excluded. In its training data, {link} {_plain(self.not_excluded)}. The "
                "study was too small to tell that from chance, and it may bias the score."
            )
        if not self.flagged:
            return "None found in its training data, among what could be tested."
        gravest = [n for n in self.flagged if _gravest([self.verdicts.get(n)]) == self.verdict]
        text = f"In its training data, {link} {_plain(gravest)}. "
        text += _MEANING_BY_VERDICT[self.verdict]
        if others := [name for name in self.flagged if name not in gravest]:
            text += f" Lesser confounds: {_plain(others)}."
        return text


def _gravest(verdicts: Iterable[str | None]) -> str:
    """A confound that was not followed up is undecided."""
    known = {verdict if verdict in _MEANING_BY_VERDICT else "undecided" for verdict in verdicts}
    return next(verdict for verdict in _MEANING_BY_VERDICT if verdict in known)


def _plain(names: Iterable[str]) -> str:
    return printable(joined(_PLAIN_NAMES.get(name, name) for name in names))
