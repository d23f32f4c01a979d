"""A protocol's signal: one rhythm's envelope and phase, and whether it truly oscillates.

The signal path is that of neurofeedback in Ossadtchi (2022, dissertation, sections 1, 2 and 5.1):
eye regression, a spatial filter (fixed, SSD or CSP), and a low-latency estimate of the analytic
signal (Smetanin et al. 2020).

Format: Protocol signals
------------------------
```text
electrodes -> high-pass, notch -> reference -> eyes -> spatial filter -> band -> added delay
```

The keys of `artefacts` hold for the whole protocol:

- `highpass`: The cut-off. Its phase shift, and that of the notches, is undone at the rhythm's
  frequency. Default: 0.5 Hz, or a quarter of the band's lower edge if that is less.
- `notch`: Mains frequencies, removed with their harmonics. Default: none.
- `eyes`: Channels or pairs that are regressed out, by weights fitted below 5 Hz. Have the person
  blink during the baseline. Default: none.
- `reject`: A sample that is larger after cleaning is bad. For signals the default is 300 µV on the
  scalp, and elsewhere 12 robust SDs of the baseline, if there is one. States and events have none.
- `settle`: The seconds of silence after bad signal or a gap. It is at least the tracker's memory
  (1.6 s for alpha), and 2 s for events. Default: 1.

The first three act on `signals` alone, since predictors and event detectors do their own filtering.
Each of the `signals` has a name, and these keys:

- `channels`: The channels, or pairs such as `O1-Cz`. Default: with `spatial`, all brain channels
  but the eyes.
- `reference`: `average`, or channels whose mean is subtracted. Neighbours give a Laplacian.
  Default: none.
- `weights`: A weight for each channel, by which they are summed. Default: equal.
- `spatial`: Fits the weights. `ssd` maximises the power in the band against that beside it. `csp`
  maximises it in one baseline block against another, as in `contrast: [closed, open]`. The result
  has the size and sign of its strongest channel. Default: none.
- `band`: In Hz, as in `[8, 12]`.
- `method`, `delay`: Those of [`RhythmTracker`](features.md#rhythmtracker). `wcfir` is more
  accurate, and needs a baseline. Default: `cfir`, 0.1.
- `smoothing`: A time constant for the envelope, which delays it by about as much. Default: 0.
- `added_delay`: A pure delay, as for a control group. No rule makes up for it. Default: 0.
- `burst_threshold`: The level above which the report counts a burst, in medians of the baseline's
  envelope. Default: 2.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import signal

from cortiscope.io.channels import MICROVOLT, on_scalp
from cortiscope.io.recording import Recording
from cortiscope.io.wording import joined, listed
from cortiscope.live.loop.protocol import MIN_FIT_SECONDS, Artefacts, Gate, SignalSettings
from cortiscope.live.loop.samples import (
    HIGHPASS_HZ,
    ArtefactRejector,
    Chunk,
    FilteredChannels,
    Measurement,
    RecentSamples,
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
from features.statistics import robust_sd

# Larger samples are rejected as artefacts: by amplitude on the scalp, and elsewhere in robust SDs.
_SCALP_REJECT_MICROVOLTS = 300.0
_REJECT_SDS = 12.0
_MIN_SAMPLES_IN_A_CYCLE = 2.5
_GATE_METHODS: dict[str, type[CyclicMethod | PeakMethod]] = {
    "cyclic": CyclicMethod,
    "peaks": PeakMethod,
}
# The gate looks back over the longer of these, and can open once it has a third of that.
_GATE_SECONDS = 6.0
_GATE_CYCLES = 30.0
_SLACK_CYCLES = 1.0
"""A detector ends an event at a whole cycle, and so a little before the newest sample."""


class TrackedRhythm(NamedTuple):
    """The rhythm at each sample of a chunk, after the added delay."""

    broadband: Array
    """The spatially filtered signal."""
    analytic: Array
    envelope: Array
    status: Array


class Rhythm:
    """Tracks one rhythm, once its filters and thresholds have been fitted on a baseline."""

    electrodes: FilteredChannels
    now: TrackedRhythm
    _smoother_state: Array
    _delay_line: Array

    def __init__(
        self, settings: SignalSettings, artefacts: Artefacts, recording: Recording
    ) -> None:
        self.settings, self._artefacts, self._sfreq = settings, artefacts, recording.sfreq
        low, high = settings.band
        self.highpass = artefacts.highpass or min(HIGHPASS_HZ, low / 4)
        self._check_band()
        self._choose_channels(recording)
        self.frequency = (low + high) / 2
        """The band's middle, and after a fit the rhythm's mean frequency in the baseline."""
        self.percentiles: Array | None = None
        """The percentiles of the baseline's envelope, from 0 to 100 in steps of 0.1."""
        self.hindsight_percentiles = np.full(1001, np.nan)
        """The same for its zero-phase envelope, which is computed afterwards."""
        self.ready = False
        self.fitted = False
        """Whether the tracker has been fitted, which removes its phase bias."""
        self._tracker = RhythmTracker(self._sfreq, settings.band, settings.delay, settings.method)
        self._rejector, self.hindsight = self._new_rejector(), self._new_hindsight()
        self._gain = self._frequency_response(np.array([self.frequency]))[0]
        self._baseline = RecentSamples(0, 0)
        self._in_baseline = False
        self._start_run()

    @property
    def needs_fit(self) -> bool:
        return bool(
            self.settings.spatial or self._artefacts.eyes or self.settings.method == "wcfir"
        )

    def expect_baseline(self, seconds: float) -> None:
        """Make room for the channels and four more rows: status, time, break and CSP class."""
        self._baseline = RecentSamples(len(self._names) + 4, round(1.01 * seconds * self._sfreq))

    def push(self, chunk: Chunk) -> None:
        _, rows, status = self.electrodes.take(chunk)
        if self.ready:
            self.now = self._track(rows, status, chunk.times, chunk.after_break)
            return
        if chunk.baseline:
            self._add_to_baseline(rows, status, chunk)
        self._in_baseline = bool(chunk.baseline)
        zeros = np.zeros(len(status))
        self.now = TrackedRhythm(zeros, zeros, zeros, np.full(len(status), Status.UNFITTED))

    def read(self) -> Measurement:
        return Measurement(self.now.envelope, self.now.status)

    def unfitted_phase_bias(self, freqs: Array) -> Array:
        """Return the radians that the filters add to the phase of a rhythm at these Hz."""
        return self._tracker.unfitted_phase_bias(freqs) + np.angle(
            self._frequency_response(freqs) / self._gain
        )

    def calibrate(self, recordings: Sequence[tuple[Recording, Iterable[Chunk]]]) -> None:
        """Fit on calibration recordings, in place of a baseline in the stream."""
        streamed = self.electrodes
        for recording, chunks in recordings:
            self.electrodes = self._filtered_channels(recording)
            if self.electrodes.units != streamed.units:
                raise InputError(f"{recording.name} has other units than the stream.")
            for chunk in chunks:
                self._add_to_baseline(*self.electrodes.take(chunk)[1:], chunk)
                self._in_baseline = True
        try:
            self.fit()
        except InputError as error:
            raise InputError(f"The calibration failed. {error}") from error
        self.electrodes, self.hindsight = streamed, self._new_hindsight()

    def fit(self) -> None:
        """Fit on the baseline, and then track it, so that the filters' state carries on."""
        rows, (status, times, after_break, side) = np.split(
            self._baseline.samples, [len(self._names)]
        )
        status = status.astype(int)
        self._baseline = RecentSamples(0, 0)
        after_break[:1] = True
        runs = [slice(*edges) for edges in pairwise([*np.flatnonzero(after_break), len(status)])]

        def valid_samples(cleaned: Array) -> Array:
            statuses = [self._rejector(cleaned[:, run], status[run], True) for run in runs]
            return self._require_valid(np.concatenate([np.empty(0), *statuses]))

        self._rejector.limits = np.inf  # Eye regression needs the blinks, so none is rejected yet.
        valid = valid_samples(rows)
        if len(eyes := rows[len(rows) - len(self._artefacts.eyes) :]):
            leakage = spatial.eye_leakage(self._cleaning_matrix @ rows, eyes, valid, self._sfreq)
            self._cleaning_matrix[:, -len(eyes) :] -= leakage
        cleaned = self._cleaning_matrix @ rows
        self._rejector.limits = self._rejection_limits(robust_sd(cleaned[:, valid]))
        self._fit_filters(cleaned, valid_samples(cleaned), side)

        outputs = [self._track(rows[:, run], status[run], times[run], True) for run in runs]
        envelope = np.concatenate(
            [output.envelope[output.status == Status.READY] for output in outputs]
        )
        true_envelope = np.abs(self.hindsight.course().values)
        steps = np.linspace(0, 100, 1001)
        self.percentiles = np.percentile(envelope, steps)
        self.ready = True
        if np.isfinite(true_envelope).any():
            self.hindsight_percentiles = np.nanpercentile(true_envelope, steps)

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
        self._gain = self._frequency_response(np.array([self.frequency]))[0]

    def _require_valid(self, status: Array) -> Array:
        if (seconds := np.sum(status == Status.READY) / self._sfreq) >= MIN_FIT_SECONDS:
            return np.asarray(status == Status.READY)
        counts = np.bincount(status.astype(int), minlength=len(Status))[: Status.SETTLING]
        worst = Status(int(counts.argmax())).name.lower()
        cause = f" (the rest is mostly {worst})" if counts.any() else ""
        faulty = listed((name for name, _ in self.electrodes.faults.most_common()), 4)
        raise InputError(
            f"It has {seconds:.1f} s of usable signal{cause}, and needs {MIN_FIT_SECONDS:g} s. "
            + (f"Check {faulty}." if faulty else "Check the electrodes, and artefacts.reject.")
        )

    def _add_to_baseline(self, rows: Array, status: Array, chunk: Chunk) -> None:
        contrast = self.settings.contrast
        after_break = np.zeros(len(status))
        after_break[0] = chunk.after_break or not self._in_baseline
        side = contrast.index(chunk.baseline) if chunk.baseline in contrast else -1
        self._baseline.add(
            np.vstack([rows, status, chunk.times, after_break, np.full(len(status), side)])
        )

    def _track(self, rows: Array, status: Array, times: Array, after_break: bool) -> TrackedRhythm:
        if after_break:
            self._start_run()
        cleaned = self._cleaning_matrix @ rows
        status = self._rejector(cleaned, status, after_break)
        x = self.weights @ cleaned
        self.hindsight.add(np.where(status == Status.READY, x, np.nan), times)
        # The high-pass and the notches turn the phase, which is turned back here.
        analytic = self._tracker.process(np.where(status < Status.SETTLING, np.nan, x)) / self._gain
        if (unknown := np.isnan(analytic)).any():
            analytic[unknown], status[unknown] = 0, np.minimum(status[unknown], Status.SETTLING)
        envelope = np.abs(analytic)
        if self.settings.smoothing:
            decay = np.exp(-1 / (self.settings.smoothing * self._sfreq))
            envelope, self._smoother_state = signal.lfilter(
                [1 - decay], [1, -decay], envelope, zi=self._smoother_state
            )
        line = np.hstack([self._delay_line, [x, analytic, envelope]])
        (x, analytic, envelope), self._delay_line = np.split(line, [len(x)], axis=1)
        return TrackedRhythm(x.real, analytic, envelope.real, status)

    def _start_run(self) -> None:
        self._tracker.reset()
        self.hindsight.end_run()
        self._smoother_state = np.zeros(1)
        self._delay_line = np.zeros((3, round(self.settings.added_delay * self._sfreq)), complex)

    def _new_rejector(self) -> ArtefactRejector:
        settings = self.settings
        seconds = max(self._artefacts.settle, self._tracker.memory)
        seconds += 3 * settings.smoothing + settings.added_delay
        return ArtefactRejector(self._sfreq, seconds, self._rejection_limits(np.inf))

    def _rejection_limits(self, sds: Array | float) -> Array:
        scalp = [on_scalp(name) and self.unit == MICROVOLT for name in self.channels]
        limits = np.where(scalp, _SCALP_REJECT_MICROVOLTS, _REJECT_SDS * sds)[:, np.newaxis]
        return np.full(limits.shape, self._artefacts.reject) if self._artefacts.reject else limits

    def _new_hindsight(self) -> Hindsight:
        return Hindsight(self._sfreq, self.settings.band, self._frequency_response)

    def _frequency_response(self, freqs: Array) -> Array:
        return np.asarray(signal.sosfreqz(self.electrodes.sections, freqs, fs=self._sfreq)[1])

    def _filtered_channels(self, recording: Recording) -> FilteredChannels:
        fixed = None if self.settings.spatial else self.weights @ self._cleaning_matrix
        return FilteredChannels(recording, self._names, self.highpass, self._artefacts.notch, fixed)

    def _check_band(self) -> None:
        low, high = self.settings.band
        if high * _MIN_SAMPLES_IN_A_CYCLE > self._sfreq:
            raise InputError(
                f"Its band needs a rate of {high * _MIN_SAMPLES_IN_A_CYCLE:g} Hz or more, and the "
                f"stream has {self._sfreq:g} Hz. Lower the band."
            )
        if self.highpass > low:
            raise InputError(f"artefacts.highpass cuts into its band. Lower it to {low:g} Hz.")
        for mains in self._artefacts.notch:
            if (line := np.ceil((low - 1) / mains) * mains) and line <= high + 1:
                raise InputError(f"The notch at {line:g} Hz cuts into its band. Move the band.")

    def _choose_channels(self, recording: Recording) -> None:
        settings, eyes = self.settings, self._artefacts.eyes
        eye_channels = {recording.channels[pick].name for pick in recording.derivation(eyes).picks}
        self.channels = settings.channels or [
            name for name in brain_channels(recording) if name not in eye_channels
        ]
        average = [name.lower() for name in settings.reference] == ["average"]
        reference = brain_channels(recording) if average else settings.reference
        self._names = [*self.channels, *reference, *eyes]
        count, used = len(self.channels), len(self.channels) + len(reference)
        if settings.spatial and count < 2:
            raise InputError("A spatial filter needs two channels or more. Name them.")
        self.weights = np.array(settings.weights or np.ones(count) / count)
        self._cleaning_matrix = np.eye(count, len(self._names))
        self._cleaning_matrix[:, count:used] -= 1 / max(len(reference), 1)
        self.electrodes = self._filtered_channels(recording)
        if len(units := set(self.electrodes.units[:used])) != 1:
            raise InputError(f"It mixes channels in {joined(sorted(units))}. Name those of a kind.")
        self.unit = units.pop()
        removed = self.electrodes.matrix[used:]
        mixed = self._cleaning_matrix @ self.electrodes.matrix
        mixed = mixed if settings.spatial else self.weights @ mixed
        if np.allclose(mixed, mixed @ np.linalg.pinv(removed) @ removed, atol=1e-12):
            raise InputError("Its reference or artefacts.eyes cancels it. Choose other channels.")


class OscillationGate:
    """Tells whether a true oscillation is under way, by a detector run on the latest seconds."""

    def __init__(self, gate: Gate, rhythm: Rhythm, sfreq: float) -> None:
        band = rhythm.settings.band
        self._rhythm, self._sfreq = rhythm, sfreq
        seconds = max(_GATE_SECONDS, _GATE_CYCLES / band[0])
        self._method = _GATE_METHODS[gate.detector].for_signal(
            sfreq, seconds, band, gate.preset, min_cycles=gate.min_cycles
        )
        self._recent = RecentSamples(1, round(seconds * sfreq))
        self._open = False
        times = np.arange(self._recent.length) / sfreq
        noise = np.random.default_rng(0).standard_normal((1, len(times)))
        # The first call compiles, which must not happen while the stream waits.
        self._is_oscillating(noise + np.sin(np.pi * sum(band) * times) * (times > 0.8 * seconds))

    def push(self, chunk: Chunk, active: bool) -> Array:
        """Return `READY` where the gate is open. The detector runs only while `active`."""
        now = self._rhythm.now
        if chunk.after_break:
            self._recent.clear()
            self._open = False
        status = np.minimum(now.status, Status.READY if self._open else Status.GATED)
        self._recent.add(np.where(now.status == Status.READY, now.broadband, np.nan)[np.newaxis])
        if chunk.ends_tick:
            self._open = (
                active
                and now.status[-1] == Status.READY
                and self._is_oscillating(self._recent.samples)
            )
        return np.asarray(status)

    def _is_oscillating(self, x: Array) -> bool:
        if np.isfinite(x).sum() < self._recent.length / 3:
            return False
        x = x[:, np.isfinite(x[0]).argmax() :]
        events = self._method.events(x)[0][0]
        since = x.shape[1] / self._sfreq - events[:, table.ONSET] - events[:, table.DURATION]
        return bool(np.any(since * events[:, table.FREQUENCY] <= _SLACK_CYCLES))
