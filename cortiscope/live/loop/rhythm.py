"""A protocol's signal: one rhythm's envelope and phase, and whether it truly oscillates."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import signal

from cortiscope.io.channels import MICROVOLT, on_scalp
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.live.loop.protocol import FEWEST_SECONDS, Artefacts, Gate, Signal
from cortiscope.live.loop.samples import (
    HIGHPASS,
    Electrodes,
    Piece,
    Reading,
    Recent,
    Settling,
    Status,
    brain_channels,
)
from features.arrays import Array
from features.errors import InputError
from features.oscillations import table
from features.oscillations.cyclic import CyclicMethod
from features.oscillations.peaks import PeakMethod
from features.rhythm import spatial
from features.rhythm.hindsight import Hindsight
from features.rhythm.tracker import RhythmTracker

_SCALP_LIMIT = 300.0
_LIMIT_SDS = 12.0
_SAMPLES_IN_A_CYCLE = 2.5
_GATE_METHODS: dict[str, type[CyclicMethod | PeakMethod]] = {
    "cyclic": CyclicMethod,
    "peaks": PeakMethod,
}
_GATE_SECONDS = 6.0
_GATE_CYCLES = 30.0
"""Of background, whichever is longer. The gate can open once it has a third of that."""
_SLACK_CYCLES = 1.0
"""A detector ends an event at a whole cycle, and so a little before the newest sample."""


class Output(NamedTuple):
    """At each sample of a piece, after the added delay."""

    broad: Array
    """The spatially filtered signal."""
    analytic: Array
    envelope: Array
    status: Array


class Rhythm:
    electrodes: Electrodes
    now: Output
    _smooth: Array
    _line: Array

    def __init__(self, settings: Signal, artefacts: Artefacts, recording: Recording) -> None:
        self.settings, self._artefacts, self._sfreq = settings, artefacts, recording.sfreq
        low, high = settings.band
        self.highpass = artefacts.highpass or min(HIGHPASS, low / 4)
        self._check_band()
        self._choose_channels(recording)
        self.frequency = (low + high) / 2
        """Of the rhythm: its mean in the baseline, once that is known."""
        self.percentiles: Array | None = None
        """Of the baseline's envelope, in steps of a tenth."""
        self.usual = np.full(1001, np.nan)
        """The same for the envelope in hindsight."""
        self.ready = False
        self.fitted = False
        """Whether the tracker has been fitted, which removes its phase bias."""
        self._tracker = RhythmTracker(self._sfreq, settings.band, settings.delay, settings.method)
        self._settling, self.hindsight = self._new_settling(), self._new_hindsight()
        self._gain = self._response(np.array([self.frequency]))[0]
        self._kept, self._keeping = Recent(0, 0), False
        self._start_run()

    @property
    def needs_fit(self) -> bool:
        return bool(
            self.settings.spatial or self._artefacts.eyes or self.settings.method == "wcfir"
        )

    def expect_baseline(self, seconds: float) -> None:
        """Beside the samples are kept their faults, times, breaks and sides of a contrast."""
        self._kept = Recent(len(self._names) + 4, round(1.01 * seconds * self._sfreq))

    def push(self, piece: Piece) -> None:
        _, rows, status = self.electrodes.take(piece)
        if self.ready:
            self.now = self._followed(rows, status, piece.times, piece.fresh)
            return
        if piece.baseline:
            self._keep(rows, status, piece)
        self._keeping, nothing = bool(piece.baseline), np.zeros(len(status))
        self.now = Output(nothing, nothing, nothing, np.full(len(status), Status.UNFITTED))

    def read(self) -> Reading:
        return Reading(self.now.envelope, self.now.status)

    def unfitted_phase_bias(self, freqs: Array) -> Array:
        """Return the radians that the filters add to the phase of a rhythm at these Hz."""
        return self._tracker.unfitted_phase_bias(freqs) + np.angle(
            self._response(freqs) / self._gain
        )

    def calibrate(self, recordings: Sequence[tuple[Recording, Iterable[Piece]]]) -> None:
        """Fit on other recordings, of which nothing else remains."""
        streamed = self.electrodes
        for recording, pieces in recordings:
            self.electrodes = self._electrodes_of(recording)
            if self.electrodes.units != streamed.units:
                raise InputError(f"{recording.name} has other units than the stream.")
            for piece in pieces:
                self._keep(*self.electrodes.take(piece)[1:], piece)
                self._keeping = True
        try:
            self.fit()
        except InputError as error:
            raise InputError(f"The calibration failed. {error}") from error
        self.electrodes, self.hindsight = streamed, self._new_hindsight()

    def fit(self) -> None:
        """Fit on what was kept, and then pass it through, so that the stream can follow on."""
        rows, (status, times, fresh, side) = np.split(self._kept.samples, [len(self._names)])
        status, self._kept = status.astype(int), Recent(0, 0)
        fresh[:1] = True
        runs = [slice(*edges) for edges in pairwise([*np.flatnonzero(fresh), len(status)])]

        def valid_in(cleaned: Array) -> Array:
            statuses = [self._settling(cleaned[:, run], status[run], True) for run in runs]
            return self._enough(np.concatenate([np.empty(0), *statuses]))

        self._settling.limits = np.inf  # The blinks are what there is to learn from.
        valid = valid_in(rows)
        if len(eyes := rows[len(rows) - len(self._artefacts.eyes) :]):
            leakage = spatial.eye_leakage(self._cleaning @ rows, eyes, valid, self._sfreq)
            self._cleaning[:, -len(eyes) :] -= leakage
        cleaned = self._cleaning @ rows
        self._settling.limits = self._limits(np.median(np.abs(cleaned[:, valid]), axis=1) / 0.6745)
        self._fit_filters(cleaned, valid_in(cleaned), side)

        passed = [self._followed(rows[:, run], status[run], times[run], True) for run in runs]
        envelope = np.concatenate(
            [output.envelope[output.status == Status.READY] for output in passed]
        )
        true, steps = np.abs(self.hindsight.course().values), np.linspace(0, 100, 1001)
        self.percentiles, self.ready = np.percentile(envelope, steps), True
        if np.isfinite(true).any():
            self.usual = np.nanpercentile(true, steps)

    def _fit_filters(self, cleaned: Array, valid: Array, side: Array) -> None:
        band, sfreq = self.settings.band, self._sfreq
        if self.settings.spatial == "ssd":
            self.weights = spatial.ssd_weights(cleaned, valid, sfreq, band)
        elif self.settings.spatial == "csp":
            more, less = valid & (side == 0), valid & (side == 1)
            self.weights = spatial.csp_weights(cleaned, more, less, sfreq, band)
        x = self.weights @ cleaned
        try:
            self._tracker.fit(np.where(valid, x, np.nan))
            self.fitted = True
        except InputError:  # The other methods also run with no fit.
            if self.settings.method == "wcfir":
                raise
        freqs, power = signal.periodogram(x * valid, sfreq)
        inside = (band[0] <= freqs) & (freqs <= band[1])
        self.frequency = float(np.average(freqs[inside], weights=power[inside]))
        self._gain = self._response(np.array([self.frequency]))[0]

    def _enough(self, status: Array) -> Array:
        if (seconds := np.sum(status == Status.READY) / self._sfreq) >= FEWEST_SECONDS:
            return np.asarray(status == Status.READY)
        counts = np.bincount(status.astype(int), minlength=len(Status))[: Status.SETTLING]
        worst = Status(int(counts.argmax())).name.lower()
        cause = f" (the rest is mostly {worst})" if counts.any() else ""
        faulty = listed((name for name, _ in self.electrodes.faults.most_common()), 4)
        raise InputError(
            f"It has {seconds:.1f} s of sound signal{cause}, and needs {FEWEST_SECONDS:g} s. "
            + (f"Check {faulty}." if faulty else "Check the electrodes, and artefacts.reject.")
        )

    def _keep(self, rows: Array, status: Array, piece: Piece) -> None:
        fresh, contrast = np.zeros(len(status)), self.settings.contrast
        fresh[0] = piece.fresh or not self._keeping
        side = contrast.index(piece.baseline) if piece.baseline in contrast else -1
        self._kept.add(np.vstack([rows, status, piece.times, fresh, np.full(len(status), side)]))

    def _followed(self, rows: Array, status: Array, times: Array, fresh: bool) -> Output:
        if fresh:
            self._start_run()
        cleaned = self._cleaning @ rows
        status, x = self._settling(cleaned, status, fresh), self.weights @ cleaned
        self.hindsight.add(np.where(status == Status.READY, x, np.nan), times)
        # The high-pass and the notches turn the phase, which is turned back here.
        analytic = self._tracker.process(np.where(status < Status.SETTLING, np.nan, x)) / self._gain
        if (unknown := np.isnan(analytic)).any():
            analytic[unknown], status[unknown] = 0, np.minimum(status[unknown], Status.SETTLING)
        envelope = np.abs(analytic)
        if self.settings.smoothing:
            kept = np.exp(-1 / (self.settings.smoothing * self._sfreq))
            envelope, self._smooth = signal.lfilter(
                [1 - kept], [1, -kept], envelope, zi=self._smooth
            )
        line = np.hstack([self._line, [x, analytic, envelope]])
        (x, analytic, envelope), self._line = np.split(line, [len(x)], axis=1)
        return Output(x.real, analytic, envelope.real, status)

    def _start_run(self) -> None:
        self._tracker.reset()
        self.hindsight.end_run()
        self._smooth = np.zeros(1)
        self._line = np.zeros((3, round(self.settings.added_delay * self._sfreq)), complex)

    def _new_settling(self) -> Settling:
        settings = self.settings
        seconds = max(self._artefacts.settle, self._tracker.memory)
        seconds += 3 * settings.smoothing + settings.added_delay
        return Settling(self._sfreq, seconds, self._limits(np.inf))

    def _limits(self, sds: Array | float) -> Array:
        scalp = [on_scalp(name) and self.unit == MICROVOLT for name in self.channels]
        usual = np.where(scalp, _SCALP_LIMIT, _LIMIT_SDS * sds)[:, np.newaxis]
        return np.full(usual.shape, self._artefacts.reject) if self._artefacts.reject else usual

    def _new_hindsight(self) -> Hindsight:
        return Hindsight(self._sfreq, self.settings.band, self._response)

    def _response(self, freqs: Array) -> Array:
        return np.asarray(signal.sosfreqz(self.electrodes.sections, freqs, fs=self._sfreq)[1])

    def _electrodes_of(self, recording: Recording) -> Electrodes:
        fixed = None if self.settings.spatial else self.weights @ self._cleaning
        return Electrodes(recording, self._names, self.highpass, self._artefacts.notch, fixed)

    def _check_band(self) -> None:
        low, high = self.settings.band
        if high * _SAMPLES_IN_A_CYCLE > self._sfreq:
            raise InputError(
                f"Its band needs a rate of {high * _SAMPLES_IN_A_CYCLE:g} Hz or more, and the "
                f"stream has {self._sfreq:g} Hz. Lower the band."
            )
        if self.highpass > low:
            raise InputError(f"artefacts.highpass cuts into its band. Lower it to {low:g} Hz.")
        for mains in self._artefacts.notch:
            if (line := np.ceil((low - 1) / mains) * mains) and line <= high + 1:
                raise InputError(f"The notch at {line:g} Hz cuts into its band. Move the band.")

    def _choose_channels(self, recording: Recording) -> None:
        settings, eyes = self.settings, self._artefacts.eyes
        at_eyes = {recording.channels[i].name for i in recording.derivation(eyes).picks}
        self.channels = settings.channels or [
            n for n in brain_channels(recording) if n not in at_eyes
        ]
        average = [name.lower() for name in settings.reference] == ["average"]
        reference = brain_channels(recording) if average else settings.reference
        self._names = [*self.channels, *reference, *eyes]
        count, used = len(self.channels), len(self.channels) + len(reference)
        if settings.spatial and count < 2:
            raise InputError("A spatial filter needs two channels or more. Name them.")
        self.weights = np.array(settings.weights or np.ones(count) / count)
        self._cleaning = np.eye(count, len(self._names))
        self._cleaning[:, count:used] -= 1 / max(len(reference), 1)
        self.electrodes = self._electrodes_of(recording)
        if len(units := set(self.electrodes.units[:used])) != 1:
            raise InputError(f"It mixes channels in {listed(sorted(units))}. Name those of a kind.")
        self.unit, removed = units.pop(), self.electrodes.matrix[used:]
        mixed = self._cleaning @ self.electrodes.matrix
        mixed = mixed if settings.spatial else self.weights @ mixed
        if np.allclose(mixed, mixed @ np.linalg.pinv(removed) @ removed, atol=1e-12):
            raise InputError("Its reference or artefacts.eyes cancels it. Choose other channels.")


class OscillationGate:
    """Tells whether a true oscillation is under way, by a detector run on the latest seconds."""

    def __init__(self, gate: Gate, rhythm: Rhythm, sfreq: float) -> None:
        band = rhythm.settings.band
        seconds, self._rhythm, self._sfreq = (
            max(_GATE_SECONDS, _GATE_CYCLES / band[0]),
            rhythm,
            sfreq,
        )
        self._method = _GATE_METHODS[gate.detector].for_signal(
            sfreq, seconds, band, min_cycles=gate.min_cycles
        )
        self._recent, self._open = Recent(1, round(seconds * sfreq)), False
        times = np.arange(self._recent.length) / sfreq
        noise = np.random.default_rng(0).standard_normal((1, len(times)))
        # The first call compiles, which must not happen while the stream waits.
        self._ongoing(noise + np.sin(np.pi * sum(band) * times) * (times > 0.8 * seconds))

    def push(self, piece: Piece, wanted: bool) -> Array:
        """Return `READY` where it is open. It looks only while it is `wanted`."""
        now = self._rhythm.now
        if piece.fresh:
            self._recent.clear()
            self._open = False
        status = np.minimum(now.status, Status.READY if self._open else Status.GATED)
        self._recent.add(np.where(now.status == Status.READY, now.broad, np.nan)[np.newaxis])
        if piece.ticks:
            self._open = (
                wanted and now.status[-1] == Status.READY and self._ongoing(self._recent.samples)
            )
        return np.asarray(status)

    def _ongoing(self, x: Array) -> bool:
        if np.isfinite(x).sum() < self._recent.length / 3:
            return False
        x = x[:, np.isfinite(x[0]).argmax() :]
        events = self._method.events(x)[0][0]
        since = x.shape[1] / self._sfreq - events[:, table.ONSET] - events[:, table.DURATION]
        return bool(np.any(since * events[:, table.FREQUENCY] <= _SLACK_CYCLES))
