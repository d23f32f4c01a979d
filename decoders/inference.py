"""Running a fitted decoder: the one path of cross-validation, `evaluate`, `predict` and `stream`.

A study may be larger than memory, so its windows are decoded a part at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decoders.calibration import Centring
from decoders.decoder import (
    Decoder,
    ExportableExtractor,
    ExportableHead,
    ExportableTransform,
    FittedExtractor,
    Joined,
    Member,
    PersonalTransform,
    PreviewingStep,
    StatefulStep,
)
from decoders.examples import Examples
from decoders.folds import WindowMetadata, overlapping
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly, grouped, parts

_MAX_VALUES = 2**24
ENOUGH_FOR_A_FIT = 10_000
"""A fit always gets this many windows, however many features each has."""

_Extract = Callable[[Array], list[Array]]
"""Gives each member's features for the examples with these indices."""


class Decoded(NamedTuple):
    outputs: Array
    """(windows, classes) probabilities, or (windows, targets) estimates."""
    unsmoothed: Array
    """The same before any smoother and any map of probabilities."""
    extracted: Sequence[Array] = ()
    """Each member's features before its transforms. They are kept only for one part at a time."""


class DecoderRun:
    """Follows one recording or stream, and holds the state of every step that has one.

    It is given the usable windows in order of time. How they are grouped changes nothing.
    """

    def __init__(self, decoder: Decoder) -> None:
        if decoder.needs_calibration:
            raise ValueError("This decoder must first be calibrated to the person.")
        self.decoder = decoder
        self._states: dict[object, Any] = {}

    def preview(self, run: Callable[[], Iterable[tuple[Array, SlidingWindows]]]) -> None:
        """Show the steps that look ahead what will be pushed. Each call of `run` yields the times
        and the windows of the whole run, a part at a time."""
        for number, member in enumerate(self.decoder.members):
            for place, step in enumerate(member.transforms):
                if isinstance(step, PreviewingStep) and step.looks_ahead:
                    earlier = DecoderRun(
                        headless(replace(member, transforms=member.transforms[:place]))
                    )
                    earlier.preview(run)
                    seen = [(times, earlier.push(times, part).outputs) for times, part in run()]
                    if seen:
                        joined = map(np.concatenate, zip(*seen, strict=True))
                        self._states[number, place] = step.previewed(*joined)

    def copy(self) -> "DecoderRun":
        """Return a run that goes on from here by itself. No step changes a state in place."""
        run = DecoderRun(self.decoder)
        run._states = self._states.copy()
        return run

    def push(self, times: Array, windows: SlidingWindows) -> Decoded:
        return self.push_extracted(times, self.decoder.extract(windows))

    def push_extracted(
        self, times: Array, extracted: Sequence[Array], updates_state: Array | None = None
    ) -> Decoded:
        """A window with `updates_state` false draws on the past, but does not become part of it."""
        decoder = self.decoder
        outputs = []
        stepped = partial(self._stepped, times=times, updates_state=updates_state)
        for number, (member, features) in enumerate(zip(decoder.members, extracted, strict=True)):
            for place, transform in enumerate(member.transforms):
                assert not isinstance(transform, PersonalTransform)
                if isinstance(transform, StatefulStep):
                    features = stepped((number, place), transform, features)
                else:
                    features = transform(features)
            outputs.append(member.head.predict(features))
        mean = decoder.pooled(outputs)
        smoothed = stepped("smoother", decoder.smoother, mean) if decoder.smoother else mean
        return Decoded(decoder.mapped(smoothed), mean, extracted)

    def _stepped(
        self,
        key: object,
        step: StatefulStep,
        values: Array,
        times: Array,
        updates_state: Array | None,
    ) -> Array:
        results = []
        for row, time in enumerate(times.tolist()):
            state, result = step.step(self._states.get(key), time, values[row])
            results.append(result)
            if updates_state is None or updates_state[row]:
                self._states[key] = state
        return np.array(results)


def decode_windows(decoder: Decoder, windows: SlidingWindows, hop: float = 1.0) -> Array:
    """Return the outputs for one person's successive windows, calibrated on those if need be."""
    extracted = decoder.extract(windows)
    run = DecoderRun(decoder.calibrated(lambda: [extracted]))
    return run.push_extracted(hop * np.arange(windows.shape[0]), extracted).outputs


def exported(decoder: Decoder, windows: SlidingWindows) -> Decoder:
    """Return the decoder in the form that a predictor stores. `windows` are a few examples."""

    def exported_extractor(extractor: FittedExtractor, member: Member) -> FittedExtractor:
        if isinstance(extractor, Joined):
            joined = [exported_extractor(each, member) for each in extractor.extractors]
            return replace(extractor, extractors=joined)
        if isinstance(extractor, ExportableExtractor):
            return extractor.exported_extractor(member.read(windows)[:])
        return extractor

    def exported_member(member: Member) -> Member:
        def features_after(count: int) -> Array:
            shorter = replace(member, transforms=member.transforms[:count])
            return decode_windows(headless(shorter), windows)

        transforms = [
            step.exported_transform(features_after(place))
            if isinstance(step, ExportableTransform)
            else step
            for place, step in enumerate(member.transforms)
        ]
        extractor = exported_extractor(member.extractor, member)
        head = member.head
        if isinstance(head, ExportableHead):
            head = head.exported_head(features_after(len(transforms)))
        return replace(member, extractor=extractor, transforms=transforms, head=head)

    return replace(decoder, members=[exported_member(member) for member in decoder.members])


def decode(decoder: Decoder, examples: Examples, index: Array | None = None) -> Decoded:
    """Decode the examples at the sorted `index`, or all, just as a predictor would.

    A decoder that needs calibration gets it from all the examples of each person. Steps with
    state take their past from the examples' grid; with no grid, from the examples themselves.
    """
    index = np.arange(len(examples.labels)) if index is None else index
    places, outputs, unsmoothed = [], [], []
    for place, decoded in decode_in_parts(decoder, examples, index):
        places.append(place)
        outputs.append(decoded.outputs)
        unsmoothed.append(decoded.unsmoothed)
    final = _in_order(places, outputs)
    changed = decoder.smoother or decoder.probability_map
    return Decoded(final, _in_order(places, unsmoothed) if changed else final)


def decode_in_parts(
    decoder: Decoder, examples: Examples, index: Array
) -> Iterator[tuple[Array, Decoded]]:
    """Yield the same a part at a time, each with its places in `index`."""
    metadata = examples.metadata.subset(index)
    past = _History(examples, decoder) if decoder.has_state else None
    everyone = np.zeros(len(index), dtype=int)
    for of_person in grouped(metadata.subject if decoder.needs_calibration else everyone):
        personal, extract = _for_person(decoder, examples, metadata.subject[of_person[0]])
        if past is None:
            for part in parts(examples.windows.subset(index[of_person])):
                places = of_person[part]
                run = DecoderRun(personal)
                yield places, run.push_extracted(metadata.stop[places], extract(index[places]))
            continue
        for of_recording in grouped(*past.runs(metadata.subset(of_person))):
            places = of_person[of_recording]
            for rows, decoded in past.follow(personal, index[places], extract):
                yield places[rows], decoded


def features_of(member: Member, examples: Examples, index: Array | None = None) -> Array:
    """Return what the member's head is given for the examples at the sorted `index`, or for all."""
    return decode(headless(member), examples, index).outputs


def features_in_parts(
    member: Member, examples: Examples, index: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield the same a part at a time, each with its places in `index`."""
    for places, decoded in decode_in_parts(headless(member), examples, index):
        yield places, decoded.outputs


def map_features(
    function: Callable[[Array], Array], member: Member, examples: Examples, index: Array
) -> Array:
    """Apply a function to each part of those features, and return its rows in order."""
    places, results = [], []
    for place, features in features_in_parts(member, examples, index):
        places.append(place)
        results.append(function(features))
    return _in_order(places, results)


def features_alone(extractor: FittedExtractor, centred: bool = False) -> Member:
    """Return a member whose outputs are its features, perhaps less each person's mean."""
    return Member(extractor, _IdentityHead(), transforms=[Centring()] if centred else [])


def headless(member: Member) -> Decoder:
    """Return a decoder whose outputs are what this member's head is given."""
    return Decoder([replace(member, head=_IdentityHead())])


def subsample_to_fit_memory(extract: Callable[[Any], Array], examples: Examples) -> Array:
    """Return the indices of all the examples, or of as many as a fit may hold the features of.

    Those are spread evenly over the cohort, with an equal share for each class.
    """
    count = len(examples.labels)
    if count <= ENOUGH_FOR_A_FIT:
        return np.arange(count)
    size = extract(examples.windows.subset(slice(1))).size
    return evenly(count, max(_MAX_VALUES // size, ENOUGH_FOR_A_FIT), examples.balanced_by)


class _IdentityHead:
    def predict(self, features: Array) -> Array:
        return features


class _History:
    """The windows that a predictor would have seen before each example.

    Labelled windows alone will not do: they leave a gap at each change of label, from which a
    smoother would learn that the state has changed.
    """

    def __init__(self, examples: Examples, decoder: Decoder) -> None:
        self._examples, self._grid = examples, examples.grid
        self._within_rows = any(member.has_state for member in decoder.members)
        if (grid := self._grid) is None:
            return
        self._available = grid.sliding & grid.usable
        if examples.purged is not None:
            both = grid.metadata.joined(examples.purged)
            count = len(self._available)
            self._available &= ~overlapping(both, np.arange(len(both.stop)) >= count)[:count]

    def runs(self, metadata: WindowMetadata) -> list[Array]:
        """Return the codes that the windows of one run share. A smoother follows a recording, as in
        `predict`. Features take no past from beyond their row."""
        codes = [metadata.subject, metadata.recording]
        return [*codes, metadata.row] if self._within_rows and metadata.row is not None else codes

    def follow(
        self, decoder: Decoder, index: Array, extract: _Extract
    ) -> Iterator[tuple[Array, Decoded]]:
        """Decode the examples at `index`, which are of one run."""
        metadata = self._examples.metadata
        grid = self._grid
        run = DecoderRun(decoder)
        times = metadata.stop[index]
        size = parts(self._examples.windows)[0].stop
        if grid is None:
            for rows in _cut(np.argsort(times, kind="stable"), size):
                yield rows, run.push_extracted(times[rows], extract(index[rows]))
            return
        # An example stands in for the grid's window that ends within half a hop of it.
        due = times - grid.hop / 2
        codes = zip(self.runs(grid.metadata), self.runs(metadata), strict=False)
        of_run = np.all(
            [of_grid == of_examples[index[0]] for of_grid, of_examples in codes], axis=0
        )
        whole = np.flatnonzero(self._available & of_run)
        run.preview(
            lambda: (
                (grid.metadata.stop[part], grid.windows.subset(part)) for part in _cut(whole, size)
            )
        )
        earlier = whole[grid.metadata.stop[whole] <= due.max()]
        order = np.argsort(np.r_[grid.metadata.stop[earlier], due], kind="stable")
        times = np.r_[grid.metadata.stop[earlier], times]
        for merged in _cut(order, size):
            of_grid = merged < len(earlier)
            rows = merged[~of_grid] - len(earlier)
            places = []
            pieces = []
            if of_grid.any():
                places.append(np.flatnonzero(of_grid))
                pieces.append(decoder.extract(grid.windows.subset(earlier[merged[of_grid]])))
            if len(rows):
                places.append(np.flatnonzero(~of_grid))
                pieces.append(extract(index[rows]))
            extracted = [_in_order(places, features) for features in zip(*pieces, strict=True)]
            outputs, unsmoothed, _ = run.push_extracted(times[merged], extracted, of_grid)
            if len(rows):
                yield rows, Decoded(outputs[~of_grid], unsmoothed[~of_grid], pieces[-1])


def _for_person(decoder: Decoder, examples: Examples, subject: int) -> tuple[Decoder, _Extract]:
    """Calibrate the decoder, if it needs that. Features that fit in memory are extracted once."""

    def extract(index: Array) -> list[Array]:
        return decoder.extract(examples.windows.subset(index))

    if not decoder.needs_calibration:
        return decoder, extract
    rows = np.flatnonzero(examples.metadata.subject == subject)
    pieces = [rows[part] for part in parts(examples.windows.subset(rows))]
    if len(pieces) > 1:
        return decoder.calibrated(lambda: map(extract, pieces)), extract
    extracted = extract(rows)

    def look_up(index: Array) -> list[Array]:
        return [features[np.searchsorted(rows, index)] for features in extracted]

    return decoder.calibrated(lambda: [extracted]), look_up


def _cut(order: Array, size: int) -> Iterable[Array]:
    return (order[first : first + size] for first in range(0, len(order), size))


def _in_order(places: Sequence[Array], values: Sequence[Array]) -> Array:
    """Put each part of the values in its places."""
    whole = np.empty((sum(map(len, places)), *values[0].shape[1:]), values[0].dtype)
    for place, part in zip(places, values, strict=True):
        whole[place] = part
    return whole
