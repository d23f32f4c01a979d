"""Labels as people and programs spell them: which mean nothing, the same, or a sleep stage."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from itertools import chain

from cortiscope.io.text import is_number

_NO_LABELS = ("", "n/a", "#n/a", "nan", "<na>")
# How BrainVision marks a pause or a step, MNE and EEGLAB a join (-99 among numbers), and GDF a
# break. A marker that has passed through BrainVision has a type before it.
_BREAK = re.compile(
    r"(comment/|stimulus/)*"
    r"(new segment|dc correction|(edge |bad )?boundary|(-99|32766)(\.0)?)(/.*)?",
    re.IGNORECASE,
)
_CONTROL = re.compile(
    r"(wt|\+/\+|control|ctr?l|cntr?l|con|cn|hc|hv|td|healthy|normal|(neuro)?typical"
    r"|sham|placebo|vehicle|veh|saline|dmso|untreated|unaffected|na[iï]ve|rest(ing)?|base ?line"
    r"|background|bckg|inter ?ictal|standard|neg(ative)?|none|absent|false|0)s?"
)
_NEGATION = re.compile(r"(no[nt]?|without)( (?P<word>.+))?|non(?P<stem>.{3,})|.+ free")
_STAGE_WORDS = re.compile(r"sleep|stage(?!d)s?|stadium|stade|schlaf")
_STAGE_BY_PATTERN = {
    r"w|wk|wake(fulness)?|awake|waking|wach|[eé]veil|veille|vigilia|veglia|[sn]0": "W",
    **{rf"(n|s|nr|n(on)?rem){depth}": f"N{depth}" for depth in (1, 2, 3, 4)},
    r"sws|deep|slowwave": "N3",
    r"n|nr|n(on)?rem": "NREM",
    r"r|rem|ps|paradoxical": "R",
}
_STAGE_BY_NUMERAL = {
    **{"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N4"},
    **{"i": "N1", "ii": "N2", "iii": "N3", "iv": "N4"},
}
_UNSCORED = re.compile(
    r"\?+|-+|u|uns|ns|(un|not?)(scored|scorable|staged|known|defined)|undetermined|none|na|x|l"
    r"|m|mt|mvt|movement(time)?|bewegung|a|art|art[ie]fa[ck]t"
)


def is_no_label(label: str) -> bool:
    """Tell what BIDS, MATLAB, pandas and Excel write for no value. `NA` can be a group's name."""
    return label.strip().lower() in _NO_LABELS


def is_break(label: str) -> bool:
    """Tell an annotation that marks a join in the signal, across which nothing may be filtered."""
    return _BREAK.fullmatch(label.strip()) is not None


def is_control(label: str) -> bool:
    """Tell a class that is named like the one against which another is to be found."""
    name = " ".join(_words(label))
    if negated := _NEGATION.fullmatch(name):  # `no seizure` is one, and `not healthy` is none.
        return not _CONTROL.fullmatch(negated["word"] or negated["stem"] or "")
    return bool(_CONTROL.fullmatch(name))


def control_among(classes: Sequence[str]) -> str | None:
    """Return the one class that is named like a control, or None if none or several are.

    A whole name counts before one of its words, as in `WT mice`. Words that all the names share
    tell nothing, so `WT_saline` is the control of `KO_saline`.
    """
    words = {name: _words(name) for name in classes}
    shared = set.intersection(*map(set, words.values())) if classes else set()
    rest = {name: [word for word in words[name] if word not in shared] for name in classes}
    tests: list[Callable[[str], bool]] = [
        is_control,
        lambda name: is_control(" ".join(rest[name])),
        lambda name: any(map(is_control, rest[name])),
        lambda name: any(words[name] == [f"un{other}"] for other in chain(*words.values())),
    ]
    return next((found[0] for test in tests if len(found := [*filter(test, classes)]) == 1), None)


def plain_number(label: str) -> str:
    """Return `2` for `2.0` and for NumPy's `2.000e+00`, and any other label as it is."""
    if re.fullmatch(r"-?\d{1,15}[.,]0+|-?\d[.,]\d+e\+0\d", label, re.A | re.I):
        value = float(label.replace(",", "."))
        return str(int(value)) if value.is_integer() else label
    return label


@lru_cache(maxsize=4096)
def label_key(label: str) -> str:
    """Return what the spellings of one label share, such as `rest` for `Rest ` and `rest.`.

    A word of one letter keeps its case, since a speller's `a` and `A` are two classes, and so are
    the genotypes `Aa` and `AA`. The sign of `angle_-30` is no separator.
    """
    text = unicodedata.normalize("NFKC", label).strip()
    text = plain_number(text.rstrip(".,; ") or text)
    text = re.sub(r"(?<=[^\W_])[\s_-]+?(?=-\d|[^\W_])|\s+", " ", text)
    return re.sub(r"[^\W_]{2,}", lambda word: _folded(word[0]), text)


@lru_cache(maxsize=4096)
def sleep_stage(label: str) -> str | None:
    """Return `N2` for `Sleep stage 2`, `NREM2` and `SLEEP-S2`, and likewise `W`, `N1`, `N3` or `R`.

    `N4` is stage 4 of Rechtschaffen and Kales, and `NREM` what animal studies leave undivided.
    A bare number names no stage, since programs number them differently.
    """
    text, bare = stage_text(label)
    if bare != text and bare in _STAGE_BY_NUMERAL:
        return _STAGE_BY_NUMERAL[bare]
    patterns = _STAGE_BY_PATTERN.items()
    return next((stage for pattern, stage in patterns if re.fullmatch(pattern, bare)), None)


@lru_cache(maxsize=4096)
def is_unscored(label: str) -> bool:
    """Tell a hypnogram's entry for an epoch with no stage: unscored, movement or artefact."""
    text, bare = stage_text(label)
    return is_no_label(label) or text.endswith("nostage") or _UNSCORED.fullmatch(bare) is not None


def is_stage_entry(label: str) -> bool:
    """Tell what a hypnogram may give an epoch: a stage, its number, or a mark of having none."""
    is_code = re.fullmatch(r"-?\d\d?", plain_number(label), re.A) is not None
    is_light = stage_text(label)[1] == "light"  # N1 and N2 together
    return is_code or is_light or sleep_stage(label) is not None or is_unscored(label)


def is_hypnogram(labels: Collection[str]) -> bool:
    """Tell whether some labels are sleep stages.

    `W` or `R` alone may as well be stimuli, as may BrainVision's `S  1` and an n-back task's `n1`.
    """
    named = {label: stage for label in labels if (stage := sleep_stage(label))}
    stages = set(named.values())
    if all(re.fullmatch(r"\w|[Ssn][\s_-]*\d", label) for label in named):
        return "W" in map(str.upper, named) and not stages <= {"W", "NREM", "R"}
    return len(stages) > 1 or "stage" in "".join(named).lower() or len(named) == len(labels)


def usual_spellings(labels: Iterable[str]) -> dict[str, str]:
    """Map each label to the most frequent of its spellings, or of those the plainest.

    If all are sleep stages, the names of one stage, such as `N2` and `Stage 2`, are spellings too.
    """
    counts = Counter(labels)
    cases_differ = any(len(label) == 1 and label.swapcase() in counts for label in counts)
    staged = not cases_differ and all(map(sleep_stage, counts))
    spellings: dict[str | None, list[str]] = defaultdict(list)
    for label in counts:
        spellings[sleep_stage(label) if staged else label_key(label)].append(label)

    def rank(label: str) -> tuple[int, int, bool, str]:
        return 0 if is_number(label) else -counts[label], len(label), not label.islower(), label

    usual = {label: min(alike, key=rank) for alike in spellings.values() for label in alike}
    if any(map(str.isdigit, counts)):
        return {label: plain_number(name) for label, name in usual.items()}
    return usual


def matching_label(label: str, names: Iterable[str]) -> str | None:
    """Return the one of `names` that is this label, however it is spelt."""
    names = list(names)

    def loosely(text: str) -> str:
        """BrainVision pads its markers, as in `Stimulus/S  1`."""
        return _folded(label_key(text).replace(" ", ""))

    def as_stage(text: str) -> str:
        return sleep_stage(text) or text

    keys: list[Callable[[str], str]] = [str, label_key, loosely]
    if len({sleep_stage(name) for name in names} - {None}) > 1:
        keys.append(as_stage)
    for key in keys:
        alike = [name for name in names if key(name) == key(label)]
        if len(alike) == 1 and not (key is as_stage and len(label) == len(alike[0]) == 1):
            return alike[0]
    return None


def _words(label: str) -> list[str]:
    """Split `NoSeizure`, `no_seizure` and `Shank3+/+` into words in lower case."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", plain_number(label.strip())).casefold()
    text = re.sub(r"wild.?type", "wt", text).replace("wt/wt", "wt")
    return re.findall(r"[+-]/[+-]|\d+[.,]\d+|[^\W_]+", text)


def _folded(word: str) -> str:
    return word.casefold() if len(set(word.casefold())) > 1 else word


def stage_text(label: str) -> tuple[str, str]:
    """Return a label with no separators, and the same without words such as `stage`.

    The NSRR adds a code, as in `Wake|0`.
    """
    text = re.sub(r"(?<=\w)[\s_:-]+|\.$", "", label.partition("|")[0].strip().casefold())
    return text, _STAGE_WORDS.sub("", text)
