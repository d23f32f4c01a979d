"""Filter design that SciPy lacks."""

import numpy as np
from scipy import fft

from features.arrays import Array


def minimum_phase(gains: Array) -> Array:
    """Return the minimum-phase impulse response with these gains, from 0 Hz to Nyquist."""
    cepstrum = fft.irfft(np.log(gains + 1e-5 * gains.max()))
    half = len(cepstrum) // 2
    cepstrum[1:half] *= 2
    cepstrum[half + 1 :] = 0
    return np.asarray(fft.irfft(np.exp(fft.rfft(cepstrum))))
