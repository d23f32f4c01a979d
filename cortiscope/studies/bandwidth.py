"""Where a recording's own low-pass filter ends its band."""

import numpy as np
from scipy import ndimage, signal

from cortiscope.io.amplitude import probes
from cortiscope.io.recording import Recording

# No brain signal falls by 30 dB within an octave. The band ends 12 dB down such a cliff.
_CLIFF, _EDGE = 10**-3.0, 10**-1.2
_LOWEST, _MAINS = 20.0, (50, 60)


def bandwidth(recording: Recording) -> float:
    """Return the frequency at which nine in ten channels are cut off, or else half the rate."""
    sfreq, signals = recording.sfreq, probes(recording)
    if not len(signals) or signals.shape[1] < sfreq:
        return sfreq / 2
    freqs, power = signal.periodogram(signals, sfreq, "blackmanharris")
    # Mains hum is picked up after the amplifier's filter too.
    clear = np.all([np.abs((freqs + hz / 2) % hz - hz / 2) > 4 * freqs[1] for hz in _MAINS], axis=0)
    freqs = freqs[clear]
    level = ndimage.convolve1d(np.quantile(power[:, clear], 0.9, axis=0), np.ones(5))
    beyond = np.maximum.accumulate(level[::-1])[::-1]
    for hz, rest in zip(freqs, beyond, strict=True):
        plateau = level[(freqs >= hz / 4) & (freqs <= hz / 2)].min() if hz >= 2 * _LOWEST else 0
        if rest < _CLIFF * plateau:
            return max(float(np.ceil(freqs[np.argmax(beyond < _EDGE * plateau)])), _LOWEST)
    return sfreq / 2
