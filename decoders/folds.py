"""Cross-validation folds that keep people, sessions or stretches of time apart."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from features.arrays import Array

NEW_SUBJECTS, WITHIN_SUBJECT, NEW_SESSIONS = "new_subjects", "within_subject", "new_sessions"
PROTOCOLS = (NEW_SUBJECTS, WITHIN_SUBJECT, NEW_SESSIONS)
"""The questions that folds can answer. All but the first give each person a model of their own."""

_DEALS = 200


@dataclass(frozen=True, eq=False)
class WindowMetadata:
    """Where each window comes from. All but the times are integer codes."""

    subject: Array
    session: Array
    recording: Array
    trial: Array
    """The manifest row or event that gave the window its label."""
    start: Array
    stop: Array
    """With `start`, the seconds of the recording that the window draws on."""
    group: Array | None = None
    """Of subjects who must stay together, such as a litter."""
    segment: Array | None = None
    """The unbroken signal that each lies in, if the classes alternate within it, as words do."""
    row: Array | None = None
    """The manifest's row that each lies in wholly, or else -1."""

    def subset(self, index: Array) -> Self:
        columns = {name: codes for name, codes in vars(self).items() if codes is not None}
        return replace(self, **{name: codes[index] for name, codes in columns.items()})

    def joined(self, other: Self) -> Self:
        """Return these windows and then the others, with the fields that both have."""
        pairs = {name: (codes, getattr(other, name)) for name, codes in vars(self).items()}
        complete = (
            name for name, pair in pairs.items() if all(codes is not None for codes in pair)
        )
        return type(self)(**{name: np.concatenate(pairs[name]) for name in complete})

    def exchange(self, labels: Array) -> tuple[Array, Array]:
        """Return what a shuffle of labels moves whole, and within what it moves it."""
        pairs = np.unique([self.subject, labels], axis=1) if labels.ndim == 1 else None
        if self.group is None or pairs is None or pairs.shape[1] > len(np.unique(self.subject)):
            return self.trial, self.subject
        return self.subject, self.group

    def number_units(self, labels: Array) -> Array | None:
        """Return the subjects if each has one number, such as an age, or else the trials if each
        of those has. Return None for classes, and for a target that moves within a trial."""
        if labels.ndim == 1:
            return None
        if has_one_label(self.subject, labels).all():
            return self.subject
        several_windows = len(np.unique(self.trial)) < len(labels)
        return self.trial if several_windows and has_one_label(self.trial, labels).all() else None


class Fold(NamedTuple):
    train: Array
    test: Array

    def within(self, index: Array) -> "Fold":
        """Return the same fold of just these windows, numbered by their place in `index`."""
        return Fold(*(np.flatnonzero(np.isin(index, side)) for side in self))

    def thinned(self, sample: Array, strata: Array) -> "Fold":
        """Keep the sampled windows of each side, unless it would lose a class."""
        sides = ((side, np.intersect1d(side, sample)) for side in self)
        return Fold(*(kept if {*strata[kept]} == {*strata[side]} else side for side, kept in sides))


class Split(NamedTuple):
    by: str
    groups: Array
    """For each window, its group, subject, session or block: the units that are independent."""
    folds: list[Fold]
    protocol: str = NEW_SUBJECTS
    by_time: Array | None = None
    """If several subjects each have their own folds: marks the windows of those whose folds are
    blocks of time. The others' are sessions."""
    training_sizes: tuple[int, ...] = ()
    """Each fold's training windows, if `scored_part` has left some of them out."""

    @property
    def held_out(self) -> str:
        """What a fold keeps from its model: a `group`, `subject`, `session` or `time`."""
        if self.by_time is None:
            return self.by
        return "time" if self.by_time.any() else "session"

    @property
    def assigned(self) -> Array:
        """For each window, the number of the fold that holds it out, or -1."""
        numbers = np.full(len(self.groups), -1)
        for number, fold in enumerate(self.folds):
            numbers[fold.test] = number
        return numbers

    @property
    def scored(self) -> Array:
        """The windows that a fold holds out. A first session may only ever be trained on."""
        return np.flatnonzero(self.assigned >= 0)

    def subset(self, index: Array) -> "Split":
        """Return the split of just these windows, less the folds that hold out none of them."""
        folds = (fold.within(index) for fold in self.folds)
        return self._replace(
            groups=self.groups[index],
            folds=[fold for fold in folds if len(fold.test)],
            by_time=None if self.by_time is None else self.by_time[index],
        )

    def scored_part(self) -> "Split":
        sizes = tuple(len(fold.train) for fold in self.folds)
        return self.subset(self.scored)._replace(training_sizes=sizes)

    def exchangeable(self, metadata: WindowMetadata) -> Array:
        """Return the groups to shuffle labels within. Blocks of time were cut by label."""
        return metadata.subject if self.by in ("time", "group") else self.groups


class SplitError(ValueError):
    """No valid folds exist, because all of one class would be held out at once."""

    def __init__(self, by: str, label: int) -> None:
        super().__init__(by, label)
        self.by, self.label = by, label


def split(
    metadata: WindowMetadata,
    labels: Array,
    count: int,
    seed: int,
    whole_trials: bool = False,
    trained_only: Array | None = None,
) -> Split:
    """Make at most `count` folds: by group, or else by subject, by session, or by time.

    With `whole_trials`, blocks of time cut through no trial, unless it is its class's only one.
    `trained_only` marks the windows of whole groups or subjects that no fold is to hold out.
    """
    dealt = slice(None) if trained_only is None else ~trained_only

    def by_groups(by: str, groups: Array) -> Split:
        assigned = np.full(len(labels), -1)
        assigned[dealt] = _stratified_fold_numbers(groups[dealt], labels[dealt], count, seed)
        return Split(by, groups, _purged_folds(metadata, labels, assigned, by))

    if metadata.group is not None and len(np.unique(metadata.group)) > 1:
        return by_groups("group", metadata.group)
    if len(np.unique(metadata.subject)) > 1:
        return by_groups("subject", metadata.subject)
    try:
        return by_groups("session", metadata.session)
    except SplitError:
        return _by_time(metadata, labels, count, whole_trials)


def scoring_split(
    metadata: WindowMetadata,
    labels: Array,
    count: int,
    seed: int,
    whole_trials: bool = False,
    trained_only: Array | None = None,
) -> Split:
    """Split for scores that pool the folds: each trains on as many subjects of each class.

    Otherwise, to hold out a patient is to train on fewer patients. The model then leans towards
    the other class just when it meets one, and noise scores far below chance (Parker et al. 2007).
    So a fold with more subjects of a class than another fold leaves the surplus out of training.
    """
    outer = split(metadata, labels, count, seed, whole_trials, trained_only)
    rng = np.random.default_rng(seed)
    if outer.by == "time":
        return outer
    # A litter of one class counts as one subject, and so does a session of a lone subject.
    units = np.where(has_one_label(outer.groups, labels), -1 - outer.groups, metadata.subject)
    single = has_one_label(units, labels)
    trains = [fold.train for fold in outer.folds]
    for label in np.unique(labels[single]):
        members = [
            np.unique(units[train[single[train] & (labels[train] == label)]]) for train in trains
        ]
        fewest = max(min(map(len, members)), 1)
        surplus = [rng.permutation(names)[fewest:] for names in members]
        trains = [
            train[~np.isin(units[train], names)]
            for train, names in zip(trains, surplus, strict=True)
        ]
    folds = [Fold(train, fold.test) for train, fold in zip(trains, outer.folds, strict=True)]
    return outer._replace(folds=folds)


def number_split(
    metadata: WindowMetadata, numbers: Array, units: Array, count: int, seed: int
) -> Split:
    """Make at most `count` folds for `numbers`, of which each of the `units` has one.

    To hold out the oldest people is to train on younger ones. So the groups are ranked by their
    mean, each run of `count` neighbours is dealt to different folds, and of many such deals the
    one is kept whose folds have the most equal means.
    """
    by, groups = "session", metadata.session
    for name, codes in (("subject", metadata.subject), ("group", metadata.group)):
        if codes is not None and len(np.unique(codes)) > 1:
            by, groups = name, codes
    _, first = np.unique(units, return_index=True)
    names, codes = np.unique(groups, return_inverse=True)
    count = min(count, len(names))
    rng = np.random.default_rng(seed)
    sizes = np.bincount(codes[first], minlength=len(names))
    sums = np.bincount(codes[first], numbers[first] - numbers[first].mean(), len(names))
    ranks = np.argsort(np.lexsort([rng.random(len(names)), sums / np.maximum(sizes, 1)]))
    runs = np.tile(np.arange(count), (_DEALS, -(-len(names) // count), 1))
    deals = rng.permuted(runs, axis=2).reshape(_DEALS, -1)[:, ranks]
    assigned = min(deals, key=lambda deal: np.square(np.bincount(deal, sums)).sum())[codes]
    return Split(by, groups, _purged_folds(metadata, np.zeros_like(assigned), assigned, by))


def forward_split(metadata: WindowMetadata, labels: Array, ranks: Array, count: int) -> Split:
    """Hold out each of one subject's last `count` sessions, and train on all those before it.

    `ranks` gives each window its session's place in time. A session is held out only once those
    before it have every class, or a target that varies; so there may be no fold at all.
    """
    folds = []
    for rank in np.unique(ranks)[1:]:
        held = ranks == rank
        train = np.flatnonzero((ranks < rank) & ~overlapping(metadata, held))
        if can_be_learnt(labels, train):
            folds.append(Fold(train, np.flatnonzero(held)))
    return Split("session", metadata.session, folds[-count:])


def with_fewer_subjects(
    outer: Split, subjects: Array, strata: Array, count: int, seed: int
) -> Split:
    """Let each fold train on only `count` of its subjects, for a learning curve.

    A fold puts its subjects in an order that does not depend on `count`, so a smaller number
    trains on a part of a larger one's. The classes take turns in that order.
    """
    has_class = np.zeros((subjects.max() + 1, strata.max() + 1), dtype=bool)
    has_class[subjects, strata] = True
    kinds = np.unique(has_class, axis=0, return_inverse=True)[1]
    folds = []
    for number, (train, test) in enumerate(outer.folds):
        people = np.random.default_rng([seed, number]).permutation(np.unique(subjects[train]))
        turns = np.tril(kinds[people] == kinds[people, np.newaxis]).sum(axis=1)
        order = np.lexsort([kinds[people], -has_class[people].sum(axis=1), turns])
        folds.append(Fold(train[np.isin(subjects[train], people[order[:count]])], test))
    return outer._replace(folds=folds)


def sole_sources(subjects: Array, groups: Array, labels: Array) -> Array:
    """Mark the windows of each subject who alone has some class, and those of their group.

    If no fold holds these out, every fold learns all the classes, and the others can be scored.
    None is marked unless those others have two groups and two classes.
    """
    owners = np.unique([subjects, labels], axis=1)[1]
    classes, counts = np.unique(owners, return_counts=True)
    marks = np.isin(groups, groups[np.isin(labels, classes[counts == 1])])
    return marks & (min(len(set(groups[~marks])), len(set(labels[~marks]))) > 1)


def can_be_learnt(labels: Array, train: Array) -> bool:
    """Whether the windows at `train` have every class, or a target that varies."""
    if labels.ndim == 1:
        return not len(np.setdiff1d(labels, labels[train]))
    return len(train) > 0 and bool(np.ptp(labels[train], axis=0).any())


def has_one_label(units: Array, labels: Array) -> Array:
    """Mark the windows of each subject, session or group whose windows all have one label."""
    _, first, codes = np.unique(units, return_index=True, return_inverse=True)
    differs = (labels != labels[first[codes]]).any(axis=tuple(range(1, labels.ndim)))
    return ~np.isin(codes, codes[differs])


def _stratified_fold_numbers(groups: Array, labels: Array, count: int, seed: int) -> Array:
    """Stratified group k-fold: deal the groups out so that each fold has its share of a class."""
    names, numbers = np.unique(groups, return_inverse=True)
    has_class = np.zeros((len(names), labels.max() + 1), dtype=bool)
    has_class[numbers, labels] = True
    rarest_last = np.argsort(-has_class.sum(axis=0), kind="stable")
    shuffle = np.random.default_rng(seed).permutation(len(names))
    order = np.lexsort([shuffle, *has_class.T[rarest_last]])
    return (np.argsort(order) % count)[numbers]


def _by_time(metadata: WindowMetadata, labels: Array, count: int, whole_trials: bool) -> Split:
    """Cut each class's windows, in order of time, into contiguous blocks.

    Where classes alternate, blocks that they share purge far less. Those of the whole, or of each
    segment, are then taken if they leave more of every class to train on.
    """
    order = np.lexsort([metadata.start, metadata.recording])

    def places_in_time(rows: Array) -> Array:
        """Number the windows, or else their trials, from 0."""
        _, first, trials = np.unique(metadata.trial[rows], return_index=True, return_inverse=True)
        if whole_trials and len(first) > 1:
            return np.argsort(np.argsort(first))[trials]
        return np.arange(len(rows))

    def blocks_within(parts: Array) -> Array:
        members = [order[parts[order] == part] for part in np.unique(parts)]
        places = [places_in_time(rows) for rows in members]
        # With fewer trials than folds, a class's first trial is held out with the others' first.
        most = min(count, max(map(np.max, places)) + 1) if whole_trials else count
        blocks = np.empty(len(labels), dtype=int)
        for rows, place in zip(members, places, strict=True):
            blocks[rows] = place * most // (place.max() + 1)
        return blocks

    def least_kept(blocks: Array) -> float:
        sizes = np.bincount(labels)
        kept = (labels[~overlapping(metadata, blocks == block)] for block in np.unique(blocks))
        counts = np.array([np.bincount(training, minlength=len(sizes)) for training in kept])
        return float((counts[:, sizes > 0] / sizes[sizes > 0]).min())

    blocks = blocks_within(labels)
    if metadata.segment is not None:
        shared = map(blocks_within, (np.zeros_like(labels), metadata.segment))
        blocks = max([*shared, blocks], key=least_kept)
    return Split("time", blocks, _purged_folds(metadata, labels, blocks, "time"))


def _purged_folds(metadata: WindowMetadata, labels: Array, assigned: Array, by: str) -> list[Fold]:
    folds = []
    for fold in np.unique(assigned[assigned >= 0]):
        held = assigned == fold
        train = np.flatnonzero(~held & ~overlapping(metadata, held))
        absent = np.setdiff1d(labels, labels[train])
        if len(absent):
            raise SplitError(by, int(absent[0]))
        folds.append(Fold(train, np.flatnonzero(held)))
    return folds


def overlapping(metadata: WindowMetadata, held: Array) -> Array:
    """Mark the windows that share any time with a held-out one."""
    # Lay the recordings end to end, on one clock.
    shift = metadata.recording * (metadata.stop.max() - metadata.start.min() + 1)
    start, stop = metadata.start + shift, metadata.stop + shift
    begun = np.searchsorted(np.sort(start[held]), stop, side="left")
    ended = np.searchsorted(np.sort(stop[held]), start, side="right")
    return begun > ended
