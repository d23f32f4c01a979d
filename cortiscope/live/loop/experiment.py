"""An experiment: a protocol's signals and rules built for one stream, and run block by block.

Method: Closed loop
-------------------
The neurofeedback follows Ossadtchi's dissertation, sections 1, 2 and 5.1. The gate uses the
patented cyclic method, and the two regimens for ripples are described in US patent 12,390,143.
[Papers](papers.md) has these sources. The departures from them are:

- The protocol's language, its artefact removal and the definition of a burst are ours. The
  dissertation names these parts of its software, and gives no details.
- The gate runs an offline detector on a trailing window, since the cyclic method's patent gives no
  causal form.
- The rule that chooses a regimen, and its numbers, are ours. The patent says that the choice rests
  on an event and the history, and not how.
- A ripple's slow wave is judged with little signal after it, since the rule cannot wait. A ripple
  is given a wave more often than offline, which can move its probability.
- Markers are sent, and no pulses. What a regimen does is for a certified stimulator and its
  operator.

`stream --report` writes a page with these sections:

- Learning: By block: the mean envelope or probability, the time past the threshold and the rewards.
  The trend, with its interval, and the delay that the envelope really had. With under three blocks
  of rules, those are cut into parts.
- Bursts: By block: their rate, duration and peak amplitude. A burst is a cycle or more above
  `burst_threshold`.
- Triggers: The true phase at each stimulus, and live also at the time that its marker could be
  sent. Or how often the true envelope was past its threshold.
- Regimens, alerts: What became of each channel's ripples; when each alert was raised.
- Silence: The time that each rule spent under each reason.

The true envelope and phase come from a filter that sees both sides of a moment. Its output is kept
at a few dozen points a second, and the raw signal is not kept.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cortiscope.detection.files import read_reference
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.live.blocks import (
    BLOCK,
    Block,
    BlockRequest,
    Feedback,
    Marker,
    Replay,
    StopFlag,
    block_end,
)
from cortiscope.live.loop.measures import EventRate, StateProbability, predictor_with_state
from cortiscope.live.loop.peak_rule import PeakTrigger
from cortiscope.live.loop.protocol import (
    MAX_BASELINE_SECONDS,
    AlertRule,
    LevelRule,
    PeakRule,
    RippleRule,
    SignalSettings,
    TriggerRule,
    read_protocol,
)
from cortiscope.live.loop.rhythm import OscillationGate, Rhythm
from cortiscope.live.loop.rules import LevelMonitor, Measure, PhaseTrigger, RegimenSelector
from cortiscope.live.loop.samples import ROUNDING_SECONDS, Chunk, Chunker, Status
from cortiscope.predictor.predictor import Predictor
from features.errors import InputError, errors_about, warn

RunningRule = LevelMonitor | RegimenSelector | PeakTrigger
_SILENT_WARNING_SECONDS = 10.0
"""After so much bad or late signal the user is warned, if that is most of a rule's time."""


class Experiment:
    """Refuses a protocol that does not fit the stream's channels and rate, or the predictors."""

    def __init__(
        self,
        path: Path | str,
        recording: Recording,
        predictors: Mapping[str, Predictor],
        calibrate: Sequence[Recording],
        encoding: str | None = None,
    ) -> None:
        self.protocol = protocol = read_protocol(path, encoding)
        self.recording = recording
        self.origin: float | None = None
        """When it began, on the stream's clock."""
        self.seconds = 0.0
        self.notes: list[str] = []
        self._stops = np.array([stage.stop for stage in protocol.stages])
        self._fit_after = max((stage.stop for stage in protocol.baselines), default=np.inf)
        self._chunker = Chunker(recording.sfreq)
        self._stage = -1
        self._warned: set[str] = set()

        settings = protocol.settings
        for_predictor = any(predictor.calibration != "none" for predictor in predictors.values())
        if calibrate and not for_predictor and (protocol.baselines or not settings.signals):
            warn(f"--calibrate is not used, as {protocol.path.name} has a baseline or no signals.")
        self.rhythms: dict[str, Rhythm] = {}
        for name, signal in settings.signals.items():
            with errors_about(f"{protocol.path}: {signal.place}"):
                self.rhythms[name] = Rhythm(signal, settings.artefacts, recording)
                self._prepare_fit(name, calibrate)
        self.measures: list[Measure] = list(self.rhythms.values())
        """The rhythms, and whatever else a rule follows."""
        self.rules: dict[str, RunningRule] = {}
        for name, rule in settings.rules.items():
            with errors_about(f"{protocol.path}: {rule.place}"):
                self.rules[name] = self._build_rule(name, rule, predictors)

    @property
    def finished(self) -> bool:
        return bool(self.seconds + ROUNDING_SECONDS >= self._stops[-1])

    @property
    def feedback(self) -> Feedback:
        stage = self.protocol.stages[max(self._stage, 0)]
        remaining = max(stage.stop - self.seconds, 0.0)
        for name in () if self.finished else stage.rules:
            rule = self.rules[name]
            if isinstance(rule, LevelMonitor) and rule.settings.type == "feedback":
                return Feedback(stage.name, stage.text, remaining, rule.level, rule.rewarded)
        return Feedback(stage.name, stage.text, remaining, None, False)

    def push(self, block: Block, predictions: Mapping[str, pd.DataFrame]) -> list[Marker]:
        if self.finished or not block.samples.shape[1]:
            return []
        self.origin = origin = block.onset if self.origin is None else self.origin
        markers = []
        end = block_end(block, self.recording.sfreq) - origin
        edges = self._stops[max(self._stage, 0) : np.searchsorted(self._stops, end, "right")]
        for chunk in self._chunker(block, origin + edges):
            index = int(
                np.searchsorted(self._stops, chunk.times[0] - origin + ROUNDING_SECONDS, "right")
            )
            if index < len(self._stops):
                markers += self._step(chunk._replace(predictions=predictions), index)
                predictions = {}
        self.seconds = min(end, self._stops[-1])
        return markers

    def _step(self, chunk: Chunk, index: int) -> list[Marker]:
        stage = self.protocol.stages[index]
        markers = []
        if index != self._stage:
            self._stage = index
            markers.append(Marker(round(float(chunk.times[0]), 6), BLOCK, stage.name, index + 1.0))
            if stage.start >= self._fit_after:
                self._fit()
        if stage.baseline:
            chunk = chunk._replace(baseline=stage.name)
        for measure in self.measures:
            measure.push(chunk)
        for name, rule in self.rules.items():
            markers += rule.push(chunk, name in stage.rules)
        if chunk.ends_tick:
            self._warn_of_silence()
        return sorted(markers, key=lambda marker: marker.onset)

    def _fit(self) -> None:
        """A failure must not end the stream, which may be recording."""
        self._fit_after = np.inf
        for name, rhythm in self.rhythms.items():
            try:
                rhythm.fit()
            except InputError as error:
                self._note(f"The baseline of {name} failed, so its rules stay silent. {error}")

    def _warn_of_silence(self) -> None:
        for name, rule in self.rules.items():
            counts = rule.limiter.status_counts
            limit = _SILENT_WARNING_SECONDS * self.recording.sfreq
            if name in self._warned:
                continue
            if counts[: Status.UNFITTED].sum() > max(limit, counts.sum() / 2):
                faulty = listed((channel for channel, _ in rule.electrodes.faults.most_common()), 4)
                cause = f"bad signal. Check {faulty or 'the electrodes, and artefacts.reject'}."
            elif counts[Status.LATE] > max(limit / 2, counts[Status.LATE :].sum() / 2):
                cause = f"samples older than its max_late of {rule.limiter.max_late:.3g} s."
            else:
                continue
            self._warned.add(name)
            self._note(f"The rule {name} is mostly silenced by {cause}")

    def _note(self, text: str) -> None:
        self.notes.append(text)
        warn(text)

    def _build_rule(
        self,
        name: str,
        rule: LevelRule | RippleRule | PeakRule,
        predictors: Mapping[str, Predictor],
    ) -> RunningRule:
        recording, artefacts = self.recording, self.protocol.settings.artefacts
        if isinstance(rule, PeakRule):
            return PeakTrigger(name, rule, artefacts, recording)
        if isinstance(rule, RippleRule):
            folder = self.protocol.path.parent
            reference = (
                read_reference(folder / user_path(rule.reference)) if rule.reference else None
            )
            return RegimenSelector(name, rule, reference, artefacts, recording)
        measure: Measure
        if isinstance(rule, AlertRule) and rule.events:
            measure = EventRate(rule, artefacts, recording)
            self.measures.append(measure)
        elif rule.state:
            chosen = predictor_with_state(rule.state, rule.predictor, predictors)
            measure = StateProbability(rule.state, chosen, predictors[chosen], artefacts, recording)
            self.measures.append(measure)
        else:
            measure = self.rhythms[rule.signal or ""]
        gate = None
        if rule.gate:
            rhythm = self.rhythms[rule.gate.signal or rule.signal or ""]
            gate = OscillationGate(rule.gate, rhythm, recording.sfreq)
        if isinstance(rule, TriggerRule) and rule.phase is not None:
            _check_phase_trigger(name, rule, self.rhythms[rule.signal or ""].settings)
            return PhaseTrigger(name, rule, measure, gate, recording.sfreq)
        return LevelMonitor(name, rule, measure, gate, recording.sfreq)

    def _prepare_fit(self, name: str, calibrate: Sequence[Recording]) -> None:
        """A rhythm is fitted on the baseline blocks to come, on the calibration, or not at all."""
        rhythm, protocol = self.rhythms[name], self.protocol
        rules = [rule for rule in protocol.settings.rules.values() if isinstance(rule, LevelRule)]
        if protocol.baselines:
            rhythm.expect_baseline(sum(stage.stop - stage.start for stage in protocol.baselines))
        elif calibrate:
            for recording in calibrate:
                _check_calibration(recording, self.recording)
            share = MAX_BASELINE_SECONDS / len(calibrate)
            rhythm.expect_baseline(sum(min(recording.duration, share) for recording in calibrate))
            rhythm.calibrate(
                [(recording, _replay_chunks(recording, share)) for recording in calibrate]
            )
        elif rhythm.needs_fit or any(rule.signal == name and rule.percentile for rule in rules):
            raise InputError(
                "A percentile, a spatial filter, artefacts.eyes and wcfir need signal to be fitted "
                "on. Begin with a block that has `baseline: true`, or pass --calibrate."
            )
        else:
            rhythm.ready = True


def _check_phase_trigger(name: str, rule: TriggerRule, signal: SignalSettings) -> None:
    if signal.method == "rect":
        raise InputError("Its signal's method, rect, gives no phase. Choose another method.")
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


def _replay_chunks(recording: Recording, seconds: float) -> Iterator[Chunk]:
    chunker = Chunker(recording.sfreq)
    request = BlockRequest(StopFlag(), seconds, False, lambda _: None)
    for block in Replay(recording, 0).blocks(request):
        if not isinstance(block, str):
            yield from chunker(block)
