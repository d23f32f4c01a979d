"""Telling a sharp transient from the oscillation that may ride on it, by matching pursuit.

This is not in the patent. A sharp spike's candle can swallow a ripple's contours, and a step or a
very sharp spike can close contours of its own. Here bumps, peaks, steps and packets compete to
explain the slope of the signal, and all but the packets are then taken out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal, special

from features.arrays import Array

_MOST_ATOMS, _STANDS_OUT = 8, 30.0
"""An atom must explain so many times the variance of the background."""
_PACKET_CYCLES = (0.9, 1.5, 2.5)
"""The SDs of the packets' envelopes."""
_FAINTEST = 0.004
"""And this share of the stretch's energy, as no real spike has exactly an atom's shape."""
_BUMP, _STEP, _PEAK, _CUSP, _SLOWER, _PACKET = range(6)
"""A slower packet lies below the band."""
_ARTEFACT = {_BUMP: 0.7e-3, _STEP: 1.2e-3, _PEAK: 1.6e-3, _CUSP: 0.8e-3}
"""The widths in seconds below which the brain cannot have made them."""


class Atom(NamedTuple):
    kind: int
    shift: float
    width: float
    """Both in samples."""
    rate: float = 0.0


class Parted(NamedTuple):
    rest: Array
    """The stretch without its transients."""
    transient: bool
    advantage: float
    """How much better it is explained with packets than without, in least atoms."""
    artefact: bool
    """Whether the greatest is a step, or a pop too narrow for the brain to have made."""


@dataclass(frozen=True)
class Pursuit:
    sfreq: float
    band: tuple[float, float]

    @property
    def half(self) -> int:
        return round(6 / self.band[0] * self.sfreq)

    def parted(self, x: Array, centre: int, noise: float) -> Parted:
        """`noise` is what `noise` gave for the channel. The result is as long as `x`."""
        span = np.arange(centre - self.half, centre + self.half + 1)
        target = self._sharpen(x.take(span, mode="clip")[np.newaxis])[0]
        least = max(_STANDS_OUT * noise**2, _FAINTEST * (target @ target))
        parts, left = self._pursued(target, least, _MOST_ATOMS, True)
        transients = [(spec, weights) for spec, weights in parts if spec.kind < _SLOWER]
        advantage = np.inf if any(spec.kind == _PACKET for spec, _ in parts) else 0.0
        if transients and advantage:
            # A packet also soaks up the misfit of an odd spike, but so would another transient.
            _, without = self._pursued(target, least, len(parts), False)
            advantage = (without - left) / least
        places = np.arange(len(x)) - centre
        rest = x - sum(weights @ _family(spec, places) for spec, weights in transients)
        artefact = bool(parts) and parts[0][0].width / self.sfreq < _ARTEFACT.get(parts[0][0].kind, 0)
        return Parted(rest, bool(transients), advantage, artefact)

    def _pursued(
        self, target: Array, least: float, most: int, packets: bool
    ) -> tuple[list[tuple[Atom, Array]], float]:
        """Return the atoms in their order with their weights, and the energy that they leave."""
        specs, atoms, sines = self._dictionary
        places, chosen = np.arange(-self.half, self.half + 1), list[Atom]()
        columns = [self._sharpen(np.vander(places / self.half, 4).T[:3])]
        while True:
            basis = np.vstack(columns)
            gram = basis @ basis.T
            weights = np.linalg.solve(gram + 1e-7 * np.diag(np.diag(gram) + 1e-9), basis @ target)
            left = (target - weights @ basis).astype(np.float32)
            if len(chosen) == most:
                break
            gains = (atoms @ left) ** 2
            gains[-len(sines) :] += (sines @ left) ** 2
            if not packets:
                gains[self._in_band] = 0
            if gains[best := int(gains.argmax())] < least:
                break
            chosen.append(specs[best])
            columns.append(self._sharpen(_family(specs[best], places)))
        each = np.split(weights, np.cumsum([len(own) for own in columns]))[1:-1]
        return list(zip(chosen, each, strict=True)), float(left @ left)

    def noise(self, x: Array) -> float:
        """Return the SD that an atom's weight has on the background of a long signal."""
        count = min(len(x) // (size := 2 * self.half + 1), 60)
        firsts = np.linspace(0, len(x) - size, max(count, 1)).astype(int)
        stretches = self._sharpen(x.take(firsts[:, np.newaxis] + np.arange(size), mode="clip"))
        sines = self._dictionary[2]
        weights = sines[self._in_band[-len(sines) :]][::7] @ stretches.T.astype(np.float32)
        return float(np.median(np.abs(weights)) / 0.6745)

    def _sharpen(self, rows: Array) -> Array:
        """Take the slope, which about whitens the background, and smooth away what is too fast."""
        slopes = np.diff(rows, axis=1)
        return np.asarray(slopes @ self._smoother)

    @cached_property
    def _smoother(self) -> Array:
        places, sd = np.arange(2 * self.half), self.sfreq / self.band[1] / 7
        matrix = np.exp(-0.5 * (np.subtract.outer(places, places) / sd) ** 2)
        return np.asarray(matrix / matrix.sum(axis=0) * signal.windows.tukey(len(places), 0.3))

    @cached_property
    def _dictionary(self) -> tuple[list[Atom], Array, Array]:
        """Return the atoms with the packets last, their unit vectors, and the packets' sines."""
        (low, high), specs, reach = self.band, [], 0.7 * self.half
        for kind, widest in ((_BUMP, 1.3), (_STEP, 0.5), (_PEAK, 2.0), (_CUSP, 1.0)):
            narrowest = {_PEAK: 2.0, _CUSP: 0.8}.get(kind, 0.3)
            count = np.log(widest / low * self.sfreq / narrowest) / np.log(1.3)
            for width in narrowest * 1.3 ** np.arange(count):
                step = max(round(width / {_PEAK: 8, _CUSP: 8}.get(kind, 3)), 1)
                shifts = np.arange(-round(reach), reach, step) + (kind == _STEP) / 2
                specs += [Atom(kind, shift, width) for shift in shifts]
        for cycles in _PACKET_CYCLES:
            ratio = 1 + 0.14 / cycles
            for hz in 0.45 * low * ratio ** np.arange(np.log(2.5 * high / low) / np.log(ratio)):
                width, rate = cycles * self.sfreq / hz, 2 * np.pi * hz / self.sfreq
                shifts = np.arange(-reach, reach, 0.7 * width)
                kind = _PACKET if hz > 0.88 * low else _SLOWER
                specs += [Atom(kind, shift, width, rate) for shift in shifts]
        families = [_family(spec, np.arange(-self.half, self.half + 1))[:2] for spec in specs]
        sines = [own[1] for own, spec in zip(families, specs, strict=True) if spec.kind >= _SLOWER]
        return specs, self._unit([own[0] for own in families]), self._unit(sines)

    @cached_property
    def _in_band(self) -> Array:
        return np.array([spec.kind == _PACKET for spec in self._dictionary[0]])

    def _unit(self, shapes: list[Array]) -> Array:
        sharp = self._sharpen(np.array(shapes))
        return np.asarray(sharp / np.linalg.norm(sharp, axis=1, keepdims=True), np.float32)


def _family(atom: Atom, places: Array) -> Array:
    """Return an atom, and the shapes that move, stretch and skew it to between the grid's points."""
    u = (places - atom.shift) / atom.width
    if atom.kind == _PEAK:
        peak, box = np.maximum(1 - np.abs(u), 0), np.clip((1 - np.abs(u)) * atom.width + 0.5, 0, 1)
        return np.array([peak, box, box * np.sign(u), peak * np.sign(u) * (1 - peak)])
    if atom.kind == _CUSP:
        cusp = np.exp(-np.abs(u))
        return np.array([cusp, np.sign(u) * cusp, np.abs(u) * cusp, u * cusp])
    bell = np.exp(-0.5 * u**2)
    if atom.kind == _BUMP:
        return np.array([bell, u * bell, u**2 * bell])
    if atom.kind == _STEP:
        return np.array([special.erf(u / np.sqrt(2)), bell, u * bell])
    cosine, sine = (bell * own(atom.rate * atom.width * u) for own in (np.cos, np.sin))
    return np.array([cosine, sine, u * cosine, u * sine])
