"""An experiment: a protocol's signals and rules built for one stream, and run block by block."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from cortiscope.detection.files import read_reference
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.live.blocks import Block, BlockRequest, Feedback, Marker, Replay, Stop
from cortiscope.live.loop.measures import EventRate, State, predictor_with_state
from cortiscope.live.loop.protocol import (
    BLOCK,
    MOST_SECONDS,
    AlertRule,
    LevelRule,
    Protocol,
    RippleRule,
    Signal,
    TriggerRule,
    read_protocol,
)
from cortiscope.live.loop.rhythm import OscillationGate, Rhythm
from cortiscope.live.loop.rules import Level, Measure, PhaseTrigger, Regimens
from cortiscope.live.loop.samples import SLACK, Cutter, Piece, Status
from cortiscope.predictor.predictor import Predictor
from features.errors import InputError, errors_about, warn

_PATIENCE = 10.0
"""The seconds of bad or late signal after which the user is told, if that is most of the time."""


@dataclass
class Apparatus:
    rhythms: dict[str, Rhythm] = field(default_factory=dict)
    measures: list[Measure] = field(default_factory=list)
    """The rhythms, and whatever else a rule follows."""
    rules: dict[str, Level | Regimens] = field(default_factory=dict)


def open_loop(
    path: Path | str,
    recording: Recording,
    predictors: Mapping[str, Predictor],
    calibrate: Sequence[Recording],
    encoding: str | None = None,
) -> "Experiment":
    """Refuse a protocol that does not fit the stream's channels and rate, or the predictors."""
    protocol = read_protocol(path, encoding)
    return Experiment(protocol, recording, _assembled(protocol, recording, predictors, calibrate))


class Experiment:
    def __init__(self, protocol: Protocol, recording: Recording, apparatus: Apparatus) -> None:
        self.protocol, self.recording, self.apparatus = protocol, recording, apparatus
        self.origin: float | None = None
        """When it began, on the stream's clock."""
        self.seconds, self.notes = 0.0, list[str]()
        self._stops = np.array([stage.stop for stage in protocol.stages])
        self._fit_after = max((stage.stop for stage in protocol.baselines), default=np.inf)
        self._cutter, self._stage, self._warned = Cutter(recording.sfreq), -1, set[str]()

    @property
    def finished(self) -> bool:
        return bool(self.seconds + SLACK >= self._stops[-1])

    @property
    def feedback(self) -> Feedback:
        stage = self.protocol.stages[max(self._stage, 0)]
        remaining = max(stage.stop - self.seconds, 0.0)
        for name in () if self.finished else stage.rules:
            rule = self.apparatus.rules[name]
            if isinstance(rule, Level) and rule.settings.type == "feedback":
                return Feedback(stage.name, stage.text, remaining, rule.level, rule.rewarded)
        return Feedback(stage.name, stage.text, remaining, None, False)

    def push(self, block: Block, predictions: Mapping[str, pd.DataFrame]) -> list[Marker]:
        if self.finished or not block.samples.shape[1]:
            return []
        self.origin = origin = block.onset if self.origin is None else self.origin
        markers, end = [], block.onset + block.samples.shape[1] / self.recording.sfreq - origin
        edges = self._stops[max(self._stage, 0) : np.searchsorted(self._stops, end, "right")]
        for piece in self._cutter(block, origin + edges):
            index = int(np.searchsorted(self._stops, piece.times[0] - origin + SLACK, "right"))
            if index < len(self._stops):
                markers += self._step(piece._replace(predictions=predictions), index)
                predictions = {}
        self.seconds = min(end, self._stops[-1])
        return markers

    def _step(self, piece: Piece, index: int) -> list[Marker]:
        stage, markers = self.protocol.stages[index], []
        if index != self._stage:
            self._stage = index
            markers.append(Marker(round(float(piece.times[0]), 6), BLOCK, stage.name, index + 1.0))
            if stage.start >= self._fit_after:
                self._fit()
        if stage.baseline:
            piece = piece._replace(baseline=stage.name)
        for measure in self.apparatus.measures:
            measure.push(piece)
        for name, rule in self.apparatus.rules.items():
            markers += rule.push(piece, name in stage.rules)
        if piece.ticks:
            self._warn_of_silence()
        return sorted(markers, key=lambda marker: marker.onset)

    def _fit(self) -> None:
        """A failure must not end the stream, which may be recording."""
        self._fit_after = np.inf
        for name, rhythm in self.apparatus.rhythms.items():
            try:
                rhythm.fit()
            except InputError as error:
                self._note(f"The baseline of {name} failed, so its rules stay silent. {error}")

    def _warn_of_silence(self) -> None:
        for name, rule in self.apparatus.rules.items():
            counts, patience = rule.limiter.samples, _PATIENCE * self.recording.sfreq
            if name in self._warned:
                continue
            if counts[: Status.UNFITTED].sum() > max(patience, counts.sum() / 2):
                faulty = listed((channel for channel, _ in rule.electrodes.faults.most_common()), 4)
                cause = f"bad signal. Check {faulty or 'the electrodes, and artefacts.reject'}."
            elif counts[Status.LATE] > max(patience / 2, counts[Status.LATE :].sum() / 2):
                cause = f"samples older than its max_late of {rule.limiter.max_late:.3g} s."
            else:
                continue
            self._warned.add(name)
            self._note(f"The rule {name} is mostly silenced by {cause}")

    def _note(self, text: str) -> None:
        self.notes.append(text)
        warn(text)


def _assembled(
    protocol: Protocol,
    recording: Recording,
    predictors: Mapping[str, Predictor],
    calibrate: Sequence[Recording],
) -> Apparatus:
    settings, built = protocol.settings, Apparatus()
    needless = protocol.baselines or not settings.signals
    if (
        calibrate
        and needless
        and all(predictor.calibration == "none" for predictor in predictors.values())
    ):
        warn(f"--calibrate is not used, as {protocol.path.name} has a baseline or no signals.")
    for name, signal in settings.signals.items():
        with errors_about(f"{protocol.path}: {signal.place}"):
            built.rhythms[name] = rhythm = Rhythm(signal, settings.artefacts, recording)
            built.measures.append(rhythm)
            _prepare(rhythm, name, protocol, recording, calibrate)
    for name, rule in settings.rules.items():
        with errors_about(f"{protocol.path}: {rule.place}"):
            if isinstance(rule, RippleRule):
                file = protocol.path.parent / rule.reference if rule.reference else None
                reference = read_reference(file) if file else None
                built.rules[name] = Regimens(name, rule, reference, settings.artefacts, recording)
                continue
            measure = _measure(rule, built, protocol, recording, predictors)
            gate = None
            if rule.gate:
                watched = built.rhythms[rule.gate.signal or rule.signal or ""]
                gate = OscillationGate(rule.gate, watched, recording.sfreq)
            kind = Level
            if isinstance(rule, TriggerRule) and rule.phase is not None:
                kind = PhaseTrigger
                _check_phase_trigger(name, rule, settings.signals[rule.signal or ""])
            built.rules[name] = kind(name, rule, measure, gate, recording.sfreq)
    return built


def _measure(
    rule: LevelRule,
    built: Apparatus,
    protocol: Protocol,
    recording: Recording,
    predictors: Mapping[str, Predictor],
) -> Measure:
    artefacts = protocol.settings.artefacts
    if isinstance(rule, AlertRule) and rule.events:
        built.measures.append(EventRate(rule, artefacts, recording))
    elif rule.state:
        name = predictor_with_state(rule.state, rule.predictor, predictors)
        built.measures.append(State(rule.state, name, predictors[name], artefacts, recording))
    else:
        return built.rhythms[rule.signal or ""]
    return built.measures[-1]


def _prepare(
    rhythm: Rhythm,
    name: str,
    protocol: Protocol,
    recording: Recording,
    calibrate: Sequence[Recording],
) -> None:
    """Fit on the baseline blocks to come, or else on the calibration, or else on nothing."""
    rules = [rule for rule in protocol.settings.rules.values() if isinstance(rule, LevelRule)]
    if protocol.baselines:
        rhythm.expect_baseline(sum(stage.stop - stage.start for stage in protocol.baselines))
    elif calibrate:
        for calibration in calibrate:
            _check_calibration(calibration, recording)
        share = MOST_SECONDS / len(calibrate)
        rhythm.expect_baseline(sum(min(calibration.duration, share) for calibration in calibrate))
        rhythm.calibrate([(calibration, _pieces(calibration, share)) for calibration in calibrate])
    elif rhythm.needs_fit or any(rule.signal == name and rule.percentile for rule in rules):
        raise InputError(
            "A percentile, a spatial filter, artefacts.eyes and wcfir need signal to be fitted "
            "on. Begin with a block that has `baseline: true`, or pass --calibrate."
        )
    else:
        rhythm.ready = True


def _check_phase_trigger(name: str, rule: TriggerRule, signal: Signal) -> None:
    if signal.method == "rect":
        raise InputError("Its signal's method, rect, gives no phase. Choose another.")
    if abs(ahead := signal.delay + rule.latency) * (signal.band[1] - signal.band[0]) > 0.1:
        warn(
            f"The rule {name} carries the phase over {1000 * abs(ahead):.0f} ms at the rhythm's "
            f"mean frequency. It aims better if its signal has `delay: {-rule.latency:zg}`."
        )


def _check_calibration(calibration: Recording, recording: Recording) -> None:
    if not np.isclose(calibration.sfreq, recording.sfreq, rtol=1e-3):
        raise InputError(
            f"{calibration.name} has a rate of {calibration.sfreq:g} Hz, and the stream "
            f"{recording.sfreq:g} Hz. Calibrate at the stream's rate, or begin with a baseline "
            "block."
        )
    if calibration.files and calibration.files == recording.files:
        warn(
            f"The protocol is fitted on {calibration.name} itself, so the rehearsal cannot show "
            "how well its thresholds carry over to another recording."
        )


def _pieces(recording: Recording, seconds: float) -> Iterator[Piece]:
    cutter, request = Cutter(recording.sfreq), BlockRequest(Stop(), seconds, False, lambda _: None)
    for block in Replay(recording, 0).blocks(request):
        if not isinstance(block, str):
            yield from cutter(block)
