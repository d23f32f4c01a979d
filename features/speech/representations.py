"""Speech as a short vector for each moment: log mel spectra, MFCCs and linear prediction (LPC).

These are the representations of figure 36 in Ossadtchi's dissertation (2022), section 5.4.
"""

import numpy as np
from scipy import fft, signal

from features.arrays import Array
from features.errors import InputError, check_choice

SIZES = {"mel": 40, "mfcc": 13, "lpc": 10, "lsf": 10, "rc": 10, "lar": 10}
"""Each representation, with its usual number of values."""
FRAME_SECONDS = 0.032
POWER_FLOOR = 1e-8
"""The power of a white noise that is added in effect, 80 dB below full scale. It gives digital
silence a logarithm and a predictor, and depends on no recording."""
_MAX_SIZE = 64
_FRAMES_AT_ONCE = 4096


def check_representation(kind: str, size: int | None) -> None:
    check_choice("representation", kind, SIZES)
    max_size = SIZES["mel"] if kind == "mfcc" else _MAX_SIZE
    if size is not None and not 1 <= size <= max_size:
        raise InputError(f"The size of {kind} must lie between 1 and {max_size}, not {size}.")


def speech_representation(
    audio: Array, sfreq: float, times: Array, kind: str = "mel", size: int | None = None
) -> Array:
    """Return a short vector that describes the sound at each of some times.

    Each is of a Hann frame of 32 ms that is centred on its time. There is no pre-emphasis.

    Parameters
    ----------
    audio, sfreq
        One channel with a full scale of 1, and its sampling rate in Hz.
    times
        Seconds from the audio's first sample, such as those of the neural samples. A frame that
        lies outside the audio or holds a NaN is NaN.
    kind
        `mel`, `mfcc`, `lpc`, `lsf` (line spectral frequencies), `rc` (reflection coefficients) or
        `lar` (log area ratios).
    size
        By default 40 for `mel`, 13 for `mfcc`, and otherwise 10.

    Returns
    -------
    array of shape (times, size)
        Mel bands are HTK's, in dB of full scale with a floor at -80 dB. Line spectral frequencies
        are in Hz.

    References
    ----------
    Ossadtchi A (2022). Methods for analysis, decoding and interpretation of brain's electrical
    activity in diagnostic, neurorehabilitation and neurotherapy applications. Dissertation summary,
    Higher School of Economics, Moscow. Section 5.4.

    Examples
    --------
    >>> import numpy as np
    >>> from features import speech_representation
    >>> audio = np.r_[np.zeros(8000), 0.5 * np.sin(2 * np.pi * 1000 * np.arange(8000) / 16000)]
    >>> silence, tone = speech_representation(audio, 16000, np.array([0.25, 0.75]))
    >>> print(silence.max().round(), tone.argmax())  # the floor in dB, and the tone's band
    -80.0 13
    """
    check_representation(kind, size)
    audio, times = np.asarray(audio), np.asarray(times)
    if audio.ndim != 1 or not len(audio) or not sfreq * FRAME_SECONDS > _MAX_SIZE:
        raise InputError(
            f"audio must be one channel at over {_MAX_SIZE / FRAME_SECONDS:g} Hz, and not of shape "
            f"{audio.shape} at {sfreq:g} Hz."
        )
    vectors = np.full((len(times), size or SIZES[kind]), np.nan)
    for first in range(0, len(times), _FRAMES_AT_ONCE):
        frames = _frames(audio, sfreq, times[first : first + _FRAMES_AT_ONCE])
        if len(whole := np.flatnonzero(np.isfinite(frames).all(axis=1))):
            vectors[first + whole] = _represent(frames[whole], sfreq, kind, vectors.shape[1])
    return vectors


def mel_edges(bands: int, sfreq: float) -> Array:
    """Return the corners of the triangles in Hz, evenly spaced on HTK's mel scale."""
    return 700 * (np.geomspace(1, 1 + sfreq / 2 / 700, bands + 2) - 1)


def _frames(audio: Array, sfreq: float, times: Array) -> Array:
    """Return tapered frames, scaled so that the sum of their squares is their power."""
    taper = signal.get_window("hann", round(FRAME_SECONDS * sfreq))
    centres = np.round(times * sfreq).astype(int)[:, np.newaxis]
    index = centres + np.arange(len(taper)) - len(taper) // 2
    frames = np.where((index >= 0) & (index < len(audio)), audio.take(index, mode="clip"), 0)
    inside = (centres >= 0) & (centres < len(audio))
    return np.where(inside, frames * taper / np.linalg.norm(taper), np.nan)


def _represent(frames: Array, sfreq: float, kind: str, size: int) -> Array:
    if kind == "mel":
        return _log_mel(frames, sfreq, size)
    if kind == "mfcc":
        return fft.dct(_log_mel(frames, sfreq, SIZES["mel"]), norm="ortho")[:, :size]
    autocorrelation = fft.irfft(np.abs(fft.rfft(frames, 2 * frames.shape[1])) ** 2)[:, : size + 1]
    # A little more at lag 0 keeps the recursion stable for a pure tone.
    autocorrelation[:, 0] = autocorrelation[:, 0] * (1 + 1e-9) + POWER_FLOOR
    coefficients, reflections = _levinson(autocorrelation)
    if kind == "lsf":
        return _line_spectral_frequencies(coefficients) * sfreq / (2 * np.pi)
    return {"lpc": coefficients, "rc": reflections, "lar": _log_area_ratios(reflections)}[kind]


def _log_mel(frames: Array, sfreq: float, bands: int) -> Array:
    """Return each band's mean power, in dB of full scale."""
    freqs = fft.rfftfreq(frames.shape[1], 1 / sfreq)
    edges = mel_edges(bands, sfreq)
    triangles = np.array([np.interp(freqs, edges[i : i + 3], (0, 1, 0)) for i in range(bands)])
    if not triangles.any(axis=1).all():
        raise InputError(
            f"Audio at {sfreq:g} Hz cannot fill {bands} mel bands. Choose a smaller size, or give "
            "audio at a higher rate."
        )
    triangles /= triangles.sum(axis=1, keepdims=True)
    return 10 * np.log10(np.abs(fft.rfft(frames)) ** 2 @ triangles.T + POWER_FLOOR)


def _levinson(autocorrelation: Array) -> tuple[Array, Array]:
    """Return the LPC and reflection coefficients, by the Levinson-Durbin recursion."""
    frames = len(autocorrelation)
    order = autocorrelation.shape[1] - 1
    coefficients, reflections = np.zeros((2, frames, order))
    error = autocorrelation[:, 0].astype(float)
    for m in range(order):
        known = coefficients[:, :m]
        unexplained = autocorrelation[:, m + 1] + (known * autocorrelation[:, m:0:-1]).sum(axis=1)
        reflections[:, m] = coefficients[:, m] = k = -unexplained / error
        known += k[:, np.newaxis] * known[:, ::-1]
        error *= 1 - k**2
    return coefficients, reflections


def _log_area_ratios(reflections: Array) -> Array:
    """Return those of neighbouring sections, in the lossless tube with these reflections."""
    return np.log((1 + reflections) / (1 - reflections))


def _line_spectral_frequencies(coefficients: Array) -> Array:
    """Return in radians, ascending, the zeros of A(z) plus and minus its mirror image."""
    frames, order = coefficients.shape
    forward = np.pad(coefficients, ((0, 0), (1, 1)))
    forward[:, 0] = 1
    angles = []
    for sign in (1, -1):
        companion = np.tile(np.eye(order + 1, k=-1), (frames, 1, 1))
        companion[:, 0] = -(forward + sign * forward[:, ::-1])[:, 1:]
        angles.append(np.abs(np.angle(np.linalg.eigvals(companion))))
    # Each comes twice, as a conjugate pair, between the trivial zeros at 0 and pi.
    return np.sort(np.hstack(angles), axis=1)[:, 1:-1:2]
