"""The order in time of each person's sessions, for `split.protocol=new_sessions`.

Method: The order of sessions
-----------------------------
`new_sessions` tests each of a person's last six sessions, or their last `split.folds`. A session is
tested only once the earlier ones have every class, so the first is never scored, and is not in
`predictions.csv`. With `calibration=subject`, a tested session is centred on itself alone. The
report and `session_order` in `metrics.json` show the order, which is:

1. That of `split.session_order=[pre,post]`, if it is given.
2. That of the numbers in the names, if they differ in nothing else: `day2` before `day10`, or dates
   such as `2024-03-01`. `01/03/2024` counts if reading the day or the month first makes no
   difference, or only one reading is possible.
3. That of the manifest's rows, with a warning. A BIDS dataset is refused instead, and so are rows
   that contradict each other.
"""

import re
from collections.abc import Sequence
from itertools import combinations

from cortiscope.io.wording import joined, listed
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import name_key
from features.errors import InputError, warn

_DATE_WITHOUT_LEADING_YEAR = re.compile(r"\D*(\d\d?)[./-](\d\d?)(?:[./-](\d{4}))?(?!\d)")
_TWELVE_HOUR_CLOCK = re.compile(r"\d\s*[ap]\.?m\b", re.IGNORECASE)


def session_order(study: Study, given: Sequence[str] | None, by_hand: bool) -> dict[str, list[str]]:
    """Return each subject's sessions from first to last.

    The order is the `given` one, or else that of the numbers in their names, or else that of the
    rows, if those were listed `by_hand`. The rows of a BIDS dataset are in alphabetical order.
    """
    sessions: dict[str, list[str]] = {}
    for subject, session in dict.fromkeys((row.subject, row.session) for row in study.rows):
        sessions.setdefault(subject, []).append(session)
    if unnamed := [subject for subject, names in sessions.items() if "" in names]:
        raise InputError(
            f"In {study.name}, some rows of {joined(unnamed, most=8)} have no session, so they "
            "cannot be put in order. Fill in the column `session`."
        )
    if given is not None:
        return {subject: _as_given(names, given, study) for subject, names in sessions.items()}
    by_name = {subject: sorted_by_numbers(names) for subject, names in sessions.items()}
    if unclear := [subject for subject, names in by_name.items() if names is None]:
        names = listed(sessions[unclear[0]], 8)
        remedy = "List them from first to last, as in split.session_order=[pre,post]"
        if not by_hand or _contradict([sessions[subject] for subject in unclear]):
            raise InputError(
                f"{study.name} does not say in which order the sessions {names} were recorded. "
                f"{remedy}."
            )
        warn(
            f"The sessions' names do not tell their order, so that of the rows is taken: {names} "
            f"for {unclear[0]}. If that is wrong: {remedy[0].lower()}{remedy[1:]}."
        )
    return {subject: by_name[subject] or names for subject, names in sessions.items()}


def _as_given(names: Sequence[str], given: Sequence[str], study: Study) -> list[str]:
    places = {_key(name): place for place, name in enumerate(given)}
    if missing := [name for name in names if _key(name) not in places]:
        raise InputError(
            f"{study.name} has the session {joined(missing, most=8)}, which split.session_order "
            "does not list. List them all, from first to last."
        )
    return sorted(names, key=lambda name: places[_key(name)])


def _key(name: str) -> tuple[str | int, ...]:
    return name_key(name.removeprefix("ses-"))


def sorted_by_numbers(names: Sequence[str]) -> list[str] | None:
    """Sort names that differ only in their numbers, such as `day2` and `day10`, or dates.

    Return None if the names have other differences, or can be read in two ways.
    """
    if all(re.fullmatch(r"-?\d{1,20}", name) for name in names):
        return sorted(names, key=int)
    keys = {name: name_key(name) for name in names}
    words = {tuple(re.split(r"\d+", name.casefold())) for name in names}
    if len(words) > 1 or any(map(_TWELVE_HOUR_CLOCK.search, names)):
        return None
    dates = {name: match for name in names if (match := _DATE_WITHOUT_LEADING_YEAR.match(name))}
    # 17.31.22 has no month, so it and its like are times of day.
    if not dates or any(
        len(keys[n]) > 2 and min(map(int, dates[n].group(1, 2))) > 12 for n in dates
    ):
        return sorted(names, key=keys.__getitem__)
    if len(dates) < len(names) or not all(match[3] for match in dates.values()):
        return None
    readings = {
        tuple(sorted(names, key=lambda n: (*map(int, dates[n].group(3, month, day)), keys[n])))
        for month, day in ((1, 2), (2, 1))
        if all(int(match[month]) <= 12 for match in dates.values())
    }
    return list(readings.pop()) if len(readings) == 1 else None


def _contradict(orders: Sequence[Sequence[str]]) -> bool:
    """Whether two people's rows list the same two sessions in opposite orders."""
    pairs = {pair for names in orders for pair in combinations(names, 2)}
    return any((second, first) in pairs for first, second in pairs)
