"""Whether a list of stages with no times fits its recording, at the length of epoch assumed."""

import numpy as np

from cortiscope.io.event_files.shared import SET_OFFSET, EventRequest, clock_lag
from cortiscope.io.labels import is_unscored
from cortiscope.io.recording import Recording
from features.errors import InputError, advise, warn

_USUAL_EPOCHS = (30, 20, 10, 5, 4, 1, 2, 2.5, 8, 15, 60)
_MIN_EPOCHS = 6
_SLACK = 0.05
"""The share of a recording by which its hypnogram may differ from it without a word."""
_MAX_EXCESS = 4 / 3
"""A list that is so much longer than its recording is refused, whether or not an epoch fits."""
_BANDS = ((0.5, 4), (4, 8), (8, 12), (12, 16), (16, 25))
_MAX_EPOCHS_READ = 240
_CLEAR_F, _CLEAR_RATIO = 4.0, 2.0
"""The F statistic at which stages clearly go with the signal, and how far it must beat another."""


def check_length(
    request: EventRequest, stages: list[str], stated: float | None, clock: float | None = None
) -> None:
    """Refuse a list whose length shows that its epochs last another time, or are no epochs.

    `stated` is the length of an epoch, and `clock` the time of the first, if the file says.
    """
    recording, epoch, count = request.recording, stated or request.epoch, len(stages)
    if recording is None or count < _MIN_EPOCHS:
        return
    # Anonymised files say midnight, so a clock of 0 counts as unknown.
    lag = round(clock_lag(clock, recording.clock)) if clock and recording.clock else 0.0
    start = lag if request.offset is None else request.offset
    # An offset says where a list begins, and not how long its epochs are. So only what the file
    # itself states can show that the recording is an excerpt of it.
    is_placed = start < -_SLACK * recording.duration or request.offset == 0
    if start >= recording.duration or (is_placed and (stated or request.offset is None)):
        return
    duration = recording.duration - start
    if abs(count * epoch - duration) <= epoch:
        return
    is_short = count * epoch < duration
    fitting = None if stated else _fitting_epoch(count, duration, recording, is_short)
    if (
        fitting
        and is_short
        and (start or is_placed or _is_partly_scored(recording, stages, epoch, fitting))
    ):
        fitting = None
    mismatch = (
        f"{request.path} has {count:,} stages, which last {count * epoch:g} s at {epoch:g} s each, "
        f"but {recording.name} lasts {duration:g} s{' from their start' if start else ''}."
    )
    # Scorers pad a list with unscored epochs, as in Sleep-EDF.
    scored = max(
        (place for place, stage in enumerate(stages, 1) if not is_unscored(stage)), default=0
    )
    slack = max(2 * epoch, _SLACK * duration)
    if not fitting and scored * epoch <= max(_MAX_EXCESS * duration, duration + slack):
        if abs(count * epoch - duration) > slack and request.offset is None and not start:
            rest = "the rest is unscored" if is_short else "what lies past its end is left out"
            warn(f"{mismatch} The first is taken to begin with the recording, and {rest}.")
        return
    raise _misfit_error(mismatch, count, duration, epoch, stated, fitting)


def _misfit_error(
    mismatch: str,
    count: int,
    duration: float,
    epoch: float,
    stated: float | None,
    fitting: float | None,
) -> InputError:
    """Suggest another length of epoch, and say how to give a list that is partial or too long."""
    inside = [usual for usual in _USUAL_EPOCHS if (count - 1) * usual < duration]
    remedy = on_page = "Check that it is this recording's."
    if other := fitting or (not stated and max(inside, default=None)):
        fit = f"At {other:g} s each they would {'fit it' if fitting else 'lie within it'}"
        remedy = f"{fit}: if so, pass data.stage_seconds={other:g} (or --stage-seconds {other:g})."
        on_page = f"{fit}."
    if count * epoch < duration:
        other_way = (
            "If the night is only partly scored, fill the list up with lines of `?`, or give an "
            "offset of 0."
        )
    else:
        state = "" if stated else f"write `epoch length: {epoch:g}` above it and "
        other_way = (
            f"If the recording is only a part of the night, cut the list to it, or {state}give its "
            "offset, even of 0."
        )
    option, likely = ("stage_seconds", [other]) if other else ("offset", [])
    remedy = f"{remedy} {other_way} {SET_OFFSET}"
    return InputError(advise(mismatch, remedy, option, likely, f"{on_page} {other_way}"))


def _fitting_epoch(
    count: int, duration: float, recording: Recording, is_short: bool
) -> float | None:
    """A partly scored night has any length, so a short list must fit to within one epoch."""
    slack = 0.0 if is_short else _SLACK * duration
    usuals = (*_USUAL_EPOCHS, 1 / recording.sfreq)
    best = min(usuals, key=lambda usual: abs(count * usual - duration))
    return best if abs(count * best - duration) < max(best, slack) else None


def _is_partly_scored(recording: Recording, stages: list[str], epoch: float, other: float) -> bool:
    """Tell half a night of 30 s epochs from a whole one of 60 s, if the signal clearly can."""
    channels = recording.brain_channels()
    if not channels:
        return False
    channel = recording.pick(channels[:1])
    assumed, longer = (_stage_effect(channel, stages, length, epoch) for length in (epoch, other))
    return assumed > max(_CLEAR_F, _CLEAR_RATIO * longer)


def _stage_effect(channel: Recording, stages: list[str], step: float, seconds: float) -> float:
    """Return the mean F statistic of log band powers by stage, with an epoch every `step` s."""
    edges = [(low, high) for low, high in _BANDS if high <= channel.sfreq / 2]
    by_stage: dict[str, list[list[float]]] = {}
    for place in range(0, len(stages), -(-len(stages) // _MAX_EPOCHS_READ)):
        (signal,) = channel.get_data(place * step, place * step + seconds)
        if len(signal) > 1 and np.isfinite(signal).all() and not is_unscored(stages[place]):
            power = np.abs(np.fft.rfft((signal - signal.mean()) * np.hanning(len(signal)))) ** 2
            freqs = np.fft.rfftfreq(len(signal), 1 / channel.sfreq)
            bands = [power[(freqs >= low) & (freqs < high)].sum() for low, high in edges]
            if bands and all(bands):
                by_stage.setdefault(stages[place], []).append(bands)
    groups = [np.log(bands) for bands in by_stage.values()]
    count = sum(map(len, groups))
    if not 1 < len(groups) < count:
        return 0.0
    within = sum(len(group) * group.var(axis=0) for group in groups)
    between = count * np.concatenate(groups).var(axis=0) - within
    ratios = between / (len(groups) - 1) / np.maximum(within / (count - len(groups)), 1e-12)
    return float(np.mean(ratios))
