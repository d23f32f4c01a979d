"""Experts' marks: which of a file's events they are, and on which of the searched signals.

Method: Scoring against experts
-------------------------------
`cortiscope detect --marks` gives the precision, recall and F1 of a detector's events.

- **The rule.** Events and marks are matched one to one, if the time that they share is at least 0.2
  of the time that they span together, as in Warby et al. (2014, Nature Methods 11:385).
  `--mark-overlap` sets that share, and with 0 any overlap will do. A contested mark goes to the
  event that overlaps it most, unless another choice makes more pairs.
- **Instants.** A mark with no duration matches within `--mark-tolerance`: 0.1 s for spikes, 0.02 s
  for ripples, and 0.25 s otherwise. A spike is always matched by its peak, which must lie in the
  mark or within that tolerance of it.
- **Labels.** Marks are the events whose label names what is sought, or else the file's only kind.
  Stages, artefacts and other kinds are not counted, and are listed. `--mark-label` chooses, once
  for each label. To score ripples apart from fast ripples, set `--band` too.
- **Channels.** A mark must be found on the channel that it names, in a `channel` column or at the
  end of its label, as in `ripple_HL2-3`. An electrode stands for the pairs that have it. Unless
  most marks name a channel, events that match each other on several channels count once. Marks on
  channels that are not searched are left out, and their number is given.
- **Experts.** Overlapping marks are united. With a column `expert`, `scorer` or `rater`, or
  `--marks` once for each expert's file, you also get the scores against each, and their F1 against
  each other.
- **Time that was not searched.** A mark in another stage or in faulty signal is a miss. The scores
  without such marks follow.
- **Time that was not reviewed.** `--marked START STOP` scores only what begins between those
  seconds. If the marks seem to begin late or stop early, the output says so, and gives the scores
  within them.

The page draws some misses and false positives, and the scores at several `--threshold`s. Each
is a whole further search, so the page takes several times as long. **The best threshold on these
marks scores optimistically on them**: check it on other people.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from cortiscope.detection.results import Settings
from cortiscope.detection.signals import signals_of
from cortiscope.io.channels import ChannelIndex, electrode
from cortiscope.io.event_files.alignment import aligned_events
from cortiscope.io.event_files.choice import read_event_file
from cortiscope.io.event_files.shared import EventFile, EventRequest
from cortiscope.io.events import states
from cortiscope.io.hypnograms import ANNOTATIONS, named_stage
from cortiscope.io.labels import is_no_label, is_stage_entry, is_unscored, plain_number
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Event, Recording
from cortiscope.io.wording import joined, listed
from features.errors import InputError

_DENIED = {"no", "non", "not", "false", "bad", "rejected", "artefact", "artifact", "noise"}
_NO_RHYTHM = re.compile(
    r"arousal|apn[oe]|desat|snor|movement|blink|\beyes?\b|muscle|\bem[go]\b|\blights?\b|artefa|"
    r"artifa|k ?compl|\bkc\b|seizure|spike|bckg|background|impedance|calibration"
)
_NAMED_RHYTHM = re.compile(r"spindle|ripple|hfo|slow ?(wave|osc)")
_CONTACT_PAIR = re.compile(r"([A-Za-z']+)(\d+)-([A-Za-z']*)(\d+)")
_MAX_MARK_SECONDS = 4.0
"""Rows that name only a stage, and are shorter than this, are events that lie in that stage."""


class Mark(NamedTuple):
    start: float
    end: float
    """It equals `start` for an instant."""
    rows: tuple[int, ...]
    """The signals on which it may be found, or nothing if it names no channel."""
    expert: str


class Marks(NamedTuple):
    """The marks of one kind of event, and how many of a file's were left out."""

    marks: list[Mark]
    labels: list[str]
    other_labels: Counter[str]
    """The events of other kinds."""
    other_channels: Counter[str]
    """The marks on channels that are not searched."""
    outside: int
    """The marks that lie outside the recording, or outside the time that was marked."""
    marked: tuple[float, float] = (0.0, math.inf)
    """The start and stop of the experts' review. Only what begins within it is scored."""

    @property
    def by_channel(self) -> bool:
        """Whether most marks name a channel, so that an event on two channels is two events."""
        return 2 * sum(bool(mark.rows) for mark in self.marks) > len(self.marks)


class _ExpertEvent(NamedTuple):
    event: Event
    channel: str
    expert: str


def read_marks(
    sources: Sequence[Path | str],
    recording: Recording,
    settings: Settings,
    labels: Sequence[str] = (),
    marked: Sequence[float] | None = None,
    **options: Any,
) -> Marks:
    """Read the marks for one detector from files of events, or from the recording's `annotations`.

    Without `labels`, they are those that name the detector's events, or else the only kind there
    is. Each of several files is one expert's, unless a column names the experts. `marked` is
    the start and stop of their review, in the recording's seconds. `options` are those of
    `EventRequest`.
    """
    start, stop = marked or (0.0, math.inf)
    if not 0 <= start < stop:
        raise InputError(
            f"--marked takes a start of 0 s or more and a later stop, and is {start:g} {stop:g}."
        )
    entries = []
    names = [Path(source).name for source in sources]
    for source, name in zip(sources, names, strict=True):
        expert = name if names.count(name) == 1 else str(source)
        entries += _entries(source, recording, settings.noun, expert, options)
    origin = listed(recording.name if str(s) == ANNOTATIONS else s for s in sources)
    counts = Counter(entry.event.label for entry in entries)
    chosen = _named(labels, counts, origin) if labels else _likely(counts, settings, origin)
    signals = signals_of(recording, settings.channels, settings.montage).names
    rows_of = cache(lambda channel: _rows(channel, signals, recording.name))
    marks, outside = [], 0
    other_channels: Counter[str] = Counter()
    for (onset, duration, label), channel, expert in entries:
        if label not in chosen:
            continue
        if not (-duration <= onset < recording.duration and start <= max(onset, 0) < stop):
            outside += 1
        elif channel and not rows_of(channel):
            other_channels[channel] += 1
        else:
            # BrainVision and MNE give an instant the length of one sample.
            end = onset + duration if duration * recording.sfreq > 1.5 else onset
            marks.append(Mark(onset, end, rows_of(channel) if channel else (), expert))
    if not marks and other_channels:
        raise InputError(
            f"{origin} has its marks on {joined(other_channels, most=8)}, but the search is of "
            f"{listed(signals, 8)}. Choose the marked channels with --channels, or use --rename."
        )
    if not marks:
        within = f"--marked {start:g} {stop:g}" if marked else f"the {recording.duration:g} s"
        raise InputError(
            f"{origin} has no mark within {within} of {recording.name}. Give this recording's "
            "marks, or their --offset."
        )
    others = Counter({label: count for label, count in counts.items() if label not in chosen})
    return Marks(marks, chosen, others, other_channels, outside, (start, stop))


def _entries(
    source: Path | str, recording: Recording, noun: str, expert: str, options: dict[str, Any]
) -> list[_ExpertEvent]:
    request = EventRequest(user_path(source), recording, default_label=noun, **options)
    is_file = str(source) != ANNOTATIONS
    file = read_event_file(request) if is_file else EventFile(list(recording.annotations))
    events = aligned_events(file, request)
    only_stages = bool(events) and all(is_stage_entry(event.label) for event in events)
    if only_stages and 0 < median(event.duration for event in events) < _MAX_MARK_SECONDS:
        events = [event._replace(label=noun) for event in events]
    index = ChannelIndex(recording.channel_names, recording.name)
    split = cache(lambda label: _without_channel(label, index))
    blank = [""] * len(events)
    entries = []
    for event, channel, name in zip(
        events, file.channels or blank, file.experts or blank, strict=True
    ):
        label, linked = split(event.label.strip())
        if is_no_label(channel) or channel.strip("[]() ").lower() in ("", "all"):
            channel = linked
        name = expert if is_no_label(name) else plain_number(name)
        entries.append(_ExpertEvent(event._replace(label=label), channel, name))
    return list(dict.fromkeys(entries))


def _without_channel(label: str, index: ChannelIndex) -> tuple[str, str]:
    """Split a label such as `spike@@F7`, `spike F7-T7` or `ripple_HL2-3`."""
    if "@@" in label:
        kind, _, channel = label.partition("@@")
        return kind.strip(), channel.strip()
    if not (is_stage_entry(label) or label.upper().startswith("BAD")):
        for gap in re.finditer(r"[\s_:@(]+", label[:80]):
            channel = label[gap.end() :].rstrip(")")
            is_name = re.search(r"[^\W\d]", channel) and index.terms(channel)
            if gap.start() and (is_name or _CONTACT_PAIR.fullmatch(channel)):
                return label[: gap.start()], channel
    return label, ""


def _named(labels: Sequence[str], present: Collection[str], origin: str) -> list[str]:
    spellings = {label: _words(label) for label in present}
    for label in labels:
        if _words(label) not in spellings.values():
            raise InputError(
                f"{origin} has no mark labelled {label!r}. Its labels are "
                f"{listed(map(repr, present), 12) or 'none'}. Correct --mark-label."
            )
    return [label for label in present if spellings[label] in map(_words, labels)]


def _likely(present: Collection[str], settings: Settings, origin: str) -> list[str]:
    kinds = {
        label: _words(label)
        for label in present
        if states([Event(0, 0, label)])
        and not (named_stage(label) or is_unscored(label) or _DENIED & set(_words(label).split()))
    }
    words = "|".join(filter(None, [rf"\w*{settings.noun}\w*", *settings.mark_words]))
    if named := [label for label in kinds if re.search(rf"\b({words})s?\d*\b", kinds[label])]:
        return named
    # A detector of any rhythm has no words of its own, and may be tried on spindles or ripples.
    others = [_NO_RHYTHM, _NAMED_RHYTHM] if settings.mark_words else [_NO_RHYTHM]
    left = [label for label in kinds if not any(kind.search(kinds[label]) for kind in others)]
    if len({kinds[label] for label in left}) == 1:
        return left
    if not present:
        raise InputError(f"{origin} holds no marks. Give a row for each, with onset and duration.")
    raise InputError(
        f"{origin} does not say which of its events are {settings.noun}s. Its labels are "
        f"{listed(map(repr, present), 12)}. Choose with --mark-label."
    )


def _words(label: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", label).casefold()))


def _rows(channel: str, signals: Sequence[str], recording_name: str) -> tuple[int, ...]:
    """Return the signals that a mark's channel stands for.

    A pair is the same either way round. Where no signal is the channel itself, an electrode stands
    for the pairs that have it, and a pair for its two electrodes.
    """
    index = ChannelIndex(signals, recording_name)
    if terms := index.terms(channel):
        return tuple(sorted(terms))
    if len(names := re.findall(r"[^,;|\[\]()\"]+", channel)) > 1 or names != [channel]:
        bare = (re.sub(r"^'(.*)'$", r"\1", name.strip()) for name in names)
        return tuple(sorted({row for name in bare for row in _rows(name, signals, recording_name)}))
    if (pair := _CONTACT_PAIR.fullmatch(electrode(channel))) and not pair[3]:  # as in HL2-3
        return _rows(f"{pair[1]}{pair[2]}-{pair[1]}{pair[4]}", signals, recording_name)
    if len(ends := electrode(channel).split("-")) == 2:
        rows = (index.find(end) for end in ends)
        return tuple(row for row in rows if row is not None and "-" not in electrode(signals[row]))
    return tuple(
        row
        for row, name in enumerate(signals)
        if ChannelIndex([*set(electrode(name).split("-"))], name).find(channel) is not None
    )
