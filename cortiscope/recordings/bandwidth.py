"""Where a recording's own low-pass filter ends its band."""

import numpy as np
from scipy import ndimage, signal

from cortiscope.recordings.amplitude import probes
from cortiscope.recordings.recording import Recording

# No brain signal falls by 30 dB within an octave. The band ends 12 dB down such a cliff.
_CLIFF, _EDGE = 10**-3.0, 10**-1.2
_LOWEST = 20.0


def bandwidth(recording: Recording) -> float:
    """Return the frequency at which nine in ten channels are cut off, or else half the rate."""
    sfreq, signals = recording.sfreq, probes(recording)
    if not len(signals) or signals.shape[1] < sfreq:
        return sfreq / 2
    freqs, power = signal.welch(signals, sfreq, "blackmanharris", round(sfreq))
    power = np.quantile(power, 0.9, axis=0)
    level = ndimage.median_filter(power, 9, mode="nearest")  # without the mains' lines
    beyond = np.maximum.accumulate(level[::-1])[::-1]
    for index in np.flatnonzero(freqs >= _LOWEST):
        plateau = level[index // 4 : index // 2 + 1].min()
        if beyond[index] < _CLIFF * plateau:
            return max(float(freqs[np.argmax(beyond < _EDGE * plateau)]), _LOWEST)
    return sfreq / 2
