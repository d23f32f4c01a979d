"""What `cortiscope sources networks` found, as tables and in words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cortiscope.io.wording import counted
from cortiscope.sources.heads.space import Space
from features.arrays import Array
from features.sources import network_doubts as doubts
from features.sources.network_trials import Network, evoked_responses

NANO_SQUARED = 1e18
RELIABLE = "reliable"
REASONS = {
    doubts.FEW_TRIALS: f"fewer than {doubts.FEWEST_TRIALS} trials or segments cannot test it",
    doubts.CHANCE: "noise alone gives pairs as good",
    doubts.UNSTABLE: "it is seldom found again in half of the data",
    doubts.MISFIT: "two sources explain little of its signal, as with an artefact",
    doubts.ONE_SOURCE: "its two ends cannot be told from one source",
    doubts.ECHO: "it repeats the signal of a better pair",
    doubts.WEAK: "its coherence is no more than an inexact head model gives",
    doubts.EVOKED: "both its ends answer the stimulus, which looks like coupling",
}


@dataclass(frozen=True)
class BandTrials:
    signals: Array
    """Complex (trials, virtual sensors, times)."""
    window: slice
    """The times that are scanned."""
    times: Array
    """Seconds of the time courses: within an epoch, or the middle of each segment."""
    step: float
    segments: Array | None = None
    """For a recording, which of `times` each trial is. Bad segments are no trials."""
    codes: Array | None = None
    """For epochs, each one's event code."""

    def induced(self) -> Array:
        """Return the signals less the evoked response to each kind of event."""
        assert self.codes is not None
        averages, index = evoked_responses(self.signals, self.codes)
        return np.asarray(self.signals - averages[index])

    @property
    def noun(self) -> str:
        return "trial" if self.segments is None else "segment"


@dataclass(frozen=True)
class Found:
    networks: list[Network]
    chance: Array
    """The best match in each resample's noise."""
    trials: BandTrials
    space: Space
    band: tuple[float, float]

    @property
    def reliable(self) -> list[int]:
        return [index for index, own in enumerate(self.networks) if not own.doubt]

    def course(self, index: int) -> tuple[Array, Array]:
        """Return a network's coupling at each time and its standard error, in (nAm)²."""
        by_trial = NANO_SQUARED * self.networks[index].course
        if self.trials.segments is None:
            return by_trial.mean(axis=0), by_trial.std(axis=0, ddof=1) / np.sqrt(len(by_trial))
        values, errors = np.full((2, len(self.trials.times)), np.nan)
        values[self.trials.segments] = by_trial.mean(axis=1)
        return values, errors

    def table(self) -> pd.DataFrame:
        rows = [
            {
                "network": number,
                "verdict": own.doubt or RELIABLE,
                "score": round(own.score, 4),
                "match": round(own.match, 4),
                "p": round(own.evidence.p, 4),
                "stability": round(own.evidence.stability, 3),
                "scatter": round(1e3 * own.evidence.scatter, 1),
                "coherence": round(own.evidence.coherence, 3),
                "coupling": _rounded(NANO_SQUARED * abs(own.mean)),
                "lag": round(np.degrees(own.lag), 1),
                "lag_error": round(np.degrees(own.lag_error), 1),
                "distance": round(1e3 * own.evidence.apart, 1),
            }
            for number, own in enumerate(self.networks, 1)
        ]
        first, second = np.transpose([own.sources for own in self.networks])
        places = self.space.columns(first, "_i") | self.space.columns(second, "_j")
        return pd.DataFrame(rows).assign(**places)

    def courses(self) -> pd.DataFrame:
        columns = {"time": self.trials.times.round(6)}
        for index in range(len(self.networks)):
            values, errors = self.course(index)
            columns[f"network_{index + 1}"] = np.vectorize(_rounded)(values)
            if self.trials.segments is None:
                columns[f"error_{index + 1}"] = np.vectorize(_rounded)(errors)
        return pd.DataFrame(columns)

    def estimate(self) -> Array:
        """Return (sources, times): each reliable network's course, at both its ends."""
        values = np.zeros((len(self.space.positions), len(self.trials.times)))
        for index in self.reliable:
            values[list(self.networks[index].sources)] += np.nan_to_num(self.course(index)[0])
        return values

    def finding(self) -> str:
        where = f"at {self.band[0]:g} to {self.band[1]:g} Hz"
        where += f" in {counted(len(self.trials.signals), self.trials.noun)}"
        if not self.reliable:
            reason = REASONS[self.networks[0].doubt]
            return f"No reliable network {where}. Even the best pair is in doubt: {reason}."
        best = self.networks[self.reliable[0]]
        one, other = self.space.columns(best.sources)["hemisphere"]
        ends = "the two hemispheres" if one != other else f"two places on the {one}"
        return (
            f"{counted(len(self.reliable), 'reliable network')} {where}. "
            f"{'The best' if len(self.reliable) > 1 else 'It'} joins {ends}, "
            f"{100 * best.evidence.apart:.0f} cm apart, at a lag of "
            f"{abs(np.degrees(best.lag)):.0f}°, and is found again in "
            f"{best.evidence.stability:.0%} of random halves of the data."
        )


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")
