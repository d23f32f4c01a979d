"""Telling a sharp transient from the oscillation that may ride on it, by matching pursuit.

This is not in Weiss et al. (US 12,390,143). A sharp spike's candle can swallow a ripple's contours,
and a step or a very sharp spike can close contours of its own. Here bumps, peaks, steps and packets
compete to explain the slope of the signal, and all but the packets are then taken out.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal, special

from features.arrays import Array
from features.statistics import robust_sd

_MAX_ATOMS = 8
# An atom must explain so many times the variance of the background, and this share of the stretch's
# energy, as no real spike has exactly an atom's shape. A packet after another atom needs less.
_MIN_GAIN_IN_VARIANCES = 30.0
_MIN_GAIN_ENERGY_SHARE = 0.004
_LATER_PACKET_GAIN_SHARE = 0.55
_PACKET_SD_CYCLES = (0.8, 1.4, 2.4)
_FAINT_PACKET_ENERGY_SHARE = 0.09
"""Packets with less than this share of the energy may only mend the shape of a transient."""

# The kinds of atom. A packet is a Gabor atom, and `_OTHER_PACKET` one that lies outside the band.
_BUMP, _SKEWED, _STEP, _PEAK, _CUSP, _OTHER_PACKET, _PACKET = range(7)
_FLEXIBLE_KINDS = (_SKEWED, _PEAK, _CUSP)
_TRANSIENT_GRID = (
    (_BUMP, 1.0, 0.0, 0.016, 1.3, 3),
    (_SKEWED, 2.0, 0.002, 0.012, 1.3, 4),
    (_SKEWED, 0.5, 0.002, 0.012, 1.3, 4),
    (_STEP, 1.0, 0.0, 0.006, 1.4, 3),
    (_PEAK, 1.0, 0.001, 0.025, 1.12, 16),
    (_CUSP, 1.0, 0.0004, 0.012, 1.4, 8),
)
"""Kind, skew, the narrowest and widest in seconds, the ratio of widths, and shifts in a width."""
_MIN_BRAIN_WIDTH_SECONDS = {_BUMP: 0.7e-3, _STEP: 1.2e-3, _PEAK: 1.6e-3, _CUSP: 0.8e-3}
_RATE_OF_NARROW_POPS_HZ = 850.0


class Atom(NamedTuple):
    kind: int
    shift: float
    width: float
    """Both in samples."""
    skew: float = 1.0
    """How many times as slowly it falls as it rises."""
    rate: float = 0.0


class Decomposition(NamedTuple):
    rest: Array
    """The stretch without its transients."""
    transient: bool
    clear: bool
    """Whether the transients are far beyond what noise makes."""
    advantage: float
    """How much better packets explain the stretch than transients alone, in minimum gains."""
    one_peak: bool
    """Whether the packets are faint, and one peak of a shape that no atom has would do as well."""
    artefact: bool
    """Whether the first atom is a step, or a pop too narrow for the brain to have made."""


@dataclass(frozen=True)
class MatchingPursuit:
    sfreq: float
    band: tuple[float, float]
    recorded_sfreq: float = np.inf
    """The rate before any upsampling, which leaves a pop as wide as a sample of that."""

    @property
    def half(self) -> int:
        return round(6 / self.band[0] * self.sfreq)

    def decompose(self, trace: Array, centre: int, noise: float) -> Decomposition:
        """Decompose the trace around `centre`. `noise` is what the method `noise` gave."""
        span = np.arange(centre - self.half, centre + self.half + 1)
        target = self._whiten(trace.take(span, mode="clip")[np.newaxis])[0]
        min_gain = max(
            _MIN_GAIN_IN_VARIANCES * noise**2, _MIN_GAIN_ENERGY_SHARE * (target @ target)
        )
        parts, residual = self._pursue(target, min_gain, _MAX_ATOMS)
        # A flexible atom may have swallowed a brief ripple.
        if any(spec.kind in _FLEXIBLE_KINDS for spec, _ in parts):
            plain, rest = self._pursue(target, min_gain, _MAX_ATOMS, _FLEXIBLE_KINDS)
            if rest + min_gain * len(plain) / 2 < residual + min_gain * len(parts) / 2:
                parts, residual = plain, rest
        transients = [part for part in parts if part[0].kind < _OTHER_PACKET]
        packets = [part for part in parts if part[0].kind == _PACKET]
        advantage = np.inf if packets else 0.0
        one_peak = False
        if transients and packets:
            # A packet also soaks up the misfit of an odd spike, but so would another transient.
            rivals, without = self._pursue(target, min_gain, len(parts), (_PACKET,))
            if rivals and without > residual:  # The best first step may lead astray.
                barred = (_PACKET, rivals[0][0].kind)
                without = min(without, self._pursue(target, min_gain, len(parts), barred)[1])
            advantage = (without - residual) / min_gain
            energy = self._energy(_synthesise(packets, span - centre))
            faint = energy < _FAINT_PACKET_ENERGY_SHARE * (target @ target)
            one_peak = faint and _residual_of_one_peak(target) < residual
        taken = _synthesise(transients, np.arange(len(trace)) - centre)
        clear = self._energy(taken.take(span, mode="clip")) > 3 * _MIN_GAIN_IN_VARIANCES * noise**2
        widening = max(_RATE_OF_NARROW_POPS_HZ / self.recorded_sfreq, 1)
        artefact = any(
            atom.width / self.sfreq < widening * _MIN_BRAIN_WIDTH_SECONDS.get(atom.kind, 0)
            for atom, _ in parts[:1]
        )
        return Decomposition(trace - taken, bool(transients), clear, advantage, one_peak, artefact)

    def _pursue(
        self, target: Array, min_gain: float, max_atoms: int, barred: tuple[int, ...] = ()
    ) -> tuple[list[tuple[Atom, Array]], float]:
        """Return the atoms in their order with their weights, and the energy that they leave."""
        specs, atoms, sines = self._dictionary
        places = np.arange(-self.half, self.half + 1)
        chosen = list[Atom]()
        columns = [self._whiten(np.vander(places / self.half, 4).T[:3])]
        while True:
            basis = np.vstack(columns)
            gram = basis @ basis.T
            weights = np.linalg.solve(gram + 1e-7 * np.diag(np.diag(gram) + 1e-9), basis @ target)
            residual = (target - weights @ basis).astype(np.float32)
            if len(chosen) == max_atoms:
                break
            gains = (atoms @ residual) ** 2
            gains[-len(sines) :] += (sines @ residual) ** 2
            for kind in barred:
                gains[self._kinds == kind] = 0
            best = int(gains.argmax())
            share = _LATER_PACKET_GAIN_SHARE if chosen and specs[best].kind == _PACKET else 1
            if gains[best] < min_gain * share:
                break
            chosen.append(specs[best])
            columns.append(self._whiten(_atom_shapes(specs[best], places)))
        by_atom = np.split(weights, np.cumsum([len(shapes) for shapes in columns]))[1:-1]
        return list(zip(chosen, by_atom, strict=True)), float(residual @ residual)

    def noise(self, trace: Array) -> float:
        """Return the SD that an atom's weight has on the background of a long signal."""
        count = min(len(trace) // (size := 2 * self.half + 1), 60)
        firsts = np.linspace(0, len(trace) - size, max(count, 1)).astype(int)
        stretches = self._whiten(trace.take(firsts[:, np.newaxis] + np.arange(size), mode="clip"))
        sines = self._dictionary[2]
        weights = sines[self._kinds[-len(sines) :] == _PACKET][::7] @ stretches.T.astype(np.float32)
        return float(robust_sd(weights.ravel()))

    def _whiten(self, rows: Array) -> Array:
        """Take the slope, which about whitens the background, and smooth away what is too fast."""
        slopes = np.diff(rows, axis=1)
        return np.asarray(slopes @ self._smoother)

    def _energy(self, stretch: Array) -> float:
        return float(np.sum(self._whiten(stretch[np.newaxis]) ** 2))

    @cached_property
    def _smoother(self) -> Array:
        places = np.arange(2 * self.half)
        sd = self.sfreq / self.band[1] / 7
        matrix = np.exp(-0.5 * (np.subtract.outer(places, places) / sd) ** 2)
        return np.asarray(matrix / matrix.sum(axis=0) * signal.windows.tukey(len(places), 0.3))

    @cached_property
    def _dictionary(self) -> tuple[list[Atom], Array, Array]:
        """Return the atoms with the packets last, their unit vectors, and the packets' sines."""
        low, high = self.band
        specs = []
        reach = 0.7 * self.half
        for kind, skew, narrowest, widest, ratio, steps in _TRANSIENT_GRID:
            min_width = max(narrowest * self.sfreq, 0.3)
            for width in min_width * ratio ** np.arange(
                np.log(widest * self.sfreq / min_width) / np.log(ratio)
            ):
                within = min(reach, 0.025 * self.sfreq) if skew != 1 or kind == _PEAK else reach
                shifts = np.arange(-round(within), within, max(round(width / steps), 1))
                specs += [Atom(kind, shift + (kind == _STEP) / 2, width, skew) for shift in shifts]
        top = min(2.2 * high, 0.4 * self.sfreq)
        for cycles in _PACKET_SD_CYCLES:
            ratio = 1 + 0.14 / cycles
            for hz in 0.45 * low * ratio ** np.arange(np.log(top / 0.45 / low) / np.log(ratio)):
                width = cycles * self.sfreq / hz
                rate = 2 * np.pi * hz / self.sfreq
                shifts = np.arange(-reach, reach, 0.7 * width)
                kind = _PACKET if 0.88 * low < hz < 1.12 * high else _OTHER_PACKET
                specs += [Atom(kind, shift, width, 1.0, rate) for shift in shifts]
        places = np.arange(-self.half, self.half + 1)
        atoms = []
        sines = []
        for (kind, *rest), alike in groupby(specs, lambda spec: (spec.kind, *spec[2:])):
            shifts = np.array([[spec.shift] for spec in alike])
            first, second, *_ = _atom_shapes(Atom(kind, 0, *rest), places - shifts)
            atoms.append(first)
            if kind >= _OTHER_PACKET:
                sines.append(second)
        return specs, self._unit(np.vstack(atoms)), self._unit(np.vstack(sines))

    @cached_property
    def _kinds(self) -> Array:
        return np.array([spec.kind for spec in self._dictionary[0]])

    def _unit(self, shapes: Array) -> Array:
        sharp = self._whiten(shapes)
        return np.asarray(sharp / np.linalg.norm(sharp, axis=1, keepdims=True), np.float32)


def _synthesise(parts: list[tuple[Atom, Array]], places: Array) -> Array:
    return sum(
        (weights @ _atom_shapes(atom, places) for atom, weights in parts), np.zeros(len(places))
    )


def _residual_of_one_peak(slope: Array) -> float:
    """Return the energy that the best single peak leaves, by isotonic regression.

    Whatever its shape, a peak's slope turns only twice, and a ripple's in every half-cycle.
    """
    first, second = sorted((int(slope.argmax()), int(slope.argmin())))
    rises = bool(slope[first] > slope[second])
    segments = zip(np.split(slope, [first + 1, second]), (rises, not rises, rises), strict=True)
    fits = [
        optimize.isotonic_regression(segment, increasing=up).x
        for segment, up in segments
        if len(segment)
    ]
    return float(np.sum((slope - np.concatenate(fits)) ** 2))


def _atom_shapes(atom: Atom, places: Array) -> Array:
    """Return an atom, and the shapes that move, stretch and skew it off the grid."""
    u = (places - atom.shift) / atom.width
    u = u * atom.skew ** (-np.sign(u) / 2)
    if atom.kind == _PEAK:
        peak = np.maximum(1 - np.abs(u), 0)
        box = np.clip((1 - np.abs(u)) * atom.width + 0.5, 0, 1)
        return np.array([peak, box, box * np.sign(u), peak * np.sign(u) * (1 - peak)])
    if atom.kind == _CUSP:
        cusp = np.exp(-np.abs(u))
        return np.array([cusp, np.sign(u) * cusp, np.abs(u) * cusp, u * cusp])
    bell = np.exp(-0.5 * u**2)
    if atom.kind == _BUMP:
        return np.array([bell, u * bell, u**2 * bell])
    if atom.kind == _SKEWED:
        return np.array([bell, u * bell, u**2 * bell, u * np.abs(u) * bell])
    if atom.kind == _STEP:
        return np.array([special.erf(u / np.sqrt(2)), bell, u * bell])
    cosine, sine = (bell * wave(atom.rate * atom.width * u) for wave in (np.cos, np.sin))
    return np.array([cosine, sine, u * cosine, u * sine])
