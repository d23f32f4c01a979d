"""Building a protocol's signals and rules for one stream, or refusing to."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from cortiscope.detection.references import read_reference
from cortiscope.io.recording import Recording
from cortiscope.live.blocks import Delivery, Stop
from cortiscope.live.loop.events import EventRate
from cortiscope.live.loop.gate import OscillationGate
from cortiscope.live.loop.levels import Level, Measure, PhaseTrigger
from cortiscope.live.loop.piece import Cutter, Piece
from cortiscope.live.loop.protocol import MOST_SECONDS, Protocol
from cortiscope.live.loop.regimens import Regimens
from cortiscope.live.loop.rhythm import Rhythm
from cortiscope.live.loop.schema import Part
from cortiscope.live.loop.settings import AlertRule, LevelRule, RippleRule, Signal, TriggerRule
from cortiscope.live.loop.states import State, predictor_of
from cortiscope.live.replay import Replay
from features.errors import InputError, warn

if TYPE_CHECKING:
    from cortiscope.predictor.predictor import Predictor


@dataclass
class Apparatus:
    rhythms: dict[str, Rhythm] = field(default_factory=dict)
    measures: list[Measure] = field(default_factory=list)
    """The rhythms, and whatever else a rule follows."""
    rules: dict[str, Level | Regimens] = field(default_factory=dict)


def assembled(
    protocol: Protocol,
    recording: Recording,
    predictors: Mapping[str, "Predictor"],
    calibrate: Sequence[Recording],
) -> Apparatus:
    settings, built = protocol.settings, Apparatus()
    needless = protocol.baselines or not settings.signals
    if calibrate and needless and all(own.calibration == "none" for own in predictors.values()):
        warn(f"--calibrate is not used, as {protocol.path.name} has a baseline or no signals.")
    for name, signal in settings.signals.items():
        with _placed(protocol, signal):
            built.rhythms[name] = rhythm = Rhythm(signal, settings.artefacts, recording)
            built.measures.append(rhythm)
            _prepare(rhythm, name, protocol, recording, calibrate)
    for name, rule in settings.rules.items():
        with _placed(protocol, rule):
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
                _check_aim(name, rule, settings.signals[rule.signal or ""])
            built.rules[name] = kind(name, rule, measure, gate, recording.sfreq)
    return built


@contextmanager
def _placed(protocol: Protocol, part: Part) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{protocol.path}: {part.place}: {error}") from error


def _measure(
    rule: LevelRule,
    built: Apparatus,
    protocol: Protocol,
    recording: Recording,
    predictors: Mapping[str, "Predictor"],
) -> Measure:
    artefacts = protocol.settings.artefacts
    if isinstance(rule, AlertRule) and rule.events:
        built.measures.append(EventRate(rule, artefacts, recording))
    elif rule.state:
        name = predictor_of(rule.state, rule.predictor, predictors)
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
    rules = [own for own in protocol.settings.rules.values() if isinstance(own, LevelRule)]
    if protocol.baselines:
        rhythm.expect_baseline(sum(stage.stop - stage.start for stage in protocol.baselines))
    elif calibrate:
        for own in calibrate:
            _check_calibration(own, recording)
        each = MOST_SECONDS / len(calibrate)
        rhythm.expect_baseline(sum(min(own.duration, each) for own in calibrate))
        rhythm.calibrate([(own, _pieces(own, each)) for own in calibrate])
    elif rhythm.needs_fit or any(rule.signal == name and rule.percentile for rule in rules):
        raise InputError(
            "A percentile, a spatial filter, artefacts.eyes and wcfir need signal to be fitted "
            "on. Begin with a block that has `baseline: true`, or pass --calibrate."
        )
    else:
        rhythm.ready = True


def _check_aim(name: str, rule: TriggerRule, signal: Signal) -> None:
    if signal.method == "rect":
        raise InputError("Its signal's method, rect, gives no phase. Choose another.")
    if abs(ahead := signal.delay + rule.latency) * (signal.band[1] - signal.band[0]) > 0.1:
        warn(
            f"The rule {name} carries the phase over {1000 * abs(ahead):.0f} ms at the rhythm's "
            f"mean frequency. It aims better if its signal has `delay: {-rule.latency:zg}`."
        )


def _check_calibration(own: Recording, recording: Recording) -> None:
    if not np.isclose(own.sfreq, recording.sfreq, rtol=1e-3):
        raise InputError(
            f"{own.name} has a rate of {own.sfreq:g} Hz, and the stream {recording.sfreq:g} Hz. "
            "Calibrate at the stream's rate, or begin with a baseline block."
        )
    if own.files and own.files == recording.files:
        warn(
            f"The protocol is fitted on {own.name} itself, so the rehearsal cannot show how "
            "well its thresholds carry over to another recording."
        )


def _pieces(recording: Recording, seconds: float) -> Iterator[Piece]:
    cutter, delivery = Cutter(recording.sfreq), Delivery(Stop(), seconds, False, lambda _: None)
    for block in Replay(recording, 0).blocks(delivery):
        if not isinstance(block, str):
            yield from cutter(block)
