"""The simulated sources of the config's `data` group. Their keys are explained in conf/data."""

import math
from dataclasses import dataclass

import numpy as np

from cortiscope.io.paths import user_path
from cortiscope.studies.data import Data
from cortiscope.studies.simulate import speech
from cortiscope.studies.simulate.cohorts import (
    RHYTHMS,
    simulate_animals,
    simulate_chain,
    simulate_movement,
    simulate_study,
)
from cortiscope.studies.simulate.nights import simulate_nights
from cortiscope.studies.study import Study
from features.errors import InputError


@dataclass
class SimulatedData(Data):
    """`data=simulated`: people at rest and at a task, which weakens alpha and adds frontal theta.

    Each person has a recording of each state.

    Parameters
    ----------
    subjects
        The number of people or animals.
    seconds
        The length of each recording.
    effect
        The size of the difference between the classes. 0 leaves none.
    seed
        Another seed gives other subjects.

    Examples
    --------
    >>> from cortiscope.studies import SimulatedData
    >>> study = SimulatedData(subjects=2, seconds=4).study()
    >>> [row.events[0].label for row in study.rows]
    ['rest', 'task', 'rest', 'task']
    """

    subjects: int = 12
    seconds: float = 60.0
    effect: float = 1.0
    seed: int = 0

    def study(self) -> Study:
        if self.subjects < 1 or self.seconds < 1 or self.seed < 0:
            raise InputError(
                "data.subjects and data.seconds must be 1 or more, and data.seed 0 or more."
            )
        if self.continuous:
            raise InputError(
                "This simulated cohort has no target. Use data=simulated_movement, or your own "
                "manifest."
            )
        return self._simulate()

    def _simulate(self) -> Study:
        return simulate_study(self.subjects, self.seconds, self.effect, self.seed)


@dataclass
class SimulatedAnimals(SimulatedData):
    """`data=simulated_animals`: wildtype and mutant mouse pups, in litters of four.

    A mutant has more and sharper theta bursts, and fewer, slower spindles.

    Examples
    --------
    >>> from cortiscope.studies import SimulatedAnimals
    >>> study = SimulatedAnimals(subjects=2, seconds=4).study()
    >>> [row.events[0].label for row in study.rows]
    ['wildtype', 'mutant']
    """

    def _simulate(self) -> Study:
        return simulate_animals(self.subjects, self.seconds, self.effect, self.seed)


@dataclass
class SimulatedSleep(SimulatedData):
    """`data=simulated_sleep`: sleepers with EEG, eyes and chin, each through one short cycle.

    Examples
    --------
    >>> from cortiscope.studies import SimulatedSleep
    >>> (night,) = SimulatedSleep(subjects=1, seconds=300).study().recordings
    >>> [channel.type for channel in night.channels]
    ['eeg', 'eeg', 'eog', 'eog', 'emg']
    """

    def _simulate(self) -> Study:
        return simulate_nights(self.subjects, self.seconds, self.effect, self.seed)


@dataclass
class SimulatedChain(SimulatedData):
    """`data=simulated_chain`: people whose state follows a Markov chain.

    Parameters
    ----------
    states
        The number of states, up to 5. Each strengthens one rhythm.
    dwell
        The mean length of a visit to a state, in seconds.

    Examples
    --------
    >>> from cortiscope.studies import SimulatedChain
    >>> (row,) = SimulatedChain(subjects=1, seconds=30, states=2, dwell=3).study().rows
    >>> len({event.label for event in row.events})
    2
    """

    states: int = 3
    dwell: float = 25.0

    def _simulate(self) -> Study:
        if not (1 <= self.states <= len(RHYTHMS) and 1 <= self.dwell < math.inf):
            raise InputError(
                f"data.states must lie between 1 and {len(RHYTHMS)}, and data.dwell be 1 s or more."
            )
        return simulate_chain(
            self.subjects, self.seconds, self.states, self.dwell, self.effect, self.seed
        )


@dataclass
class SimulatedMovement(Data):
    """`data=simulated_movement`: one ECoG grid, whose sources' envelopes make the target.

    It has no classes, so it needs `continuous=True`.

    Parameters
    ----------
    seconds
        The length of the recording, 10 or more.
    targets
        One target is the sum of three envelopes. Several each follow a source of their own.
    rivals
        The strength of the other sources in the same bands.
    noise
        The strength of the background.
    seed
        Another seed gives another recording.

    Examples
    --------
    >>> from cortiscope.studies import SimulatedMovement
    >>> study = SimulatedMovement(continuous=True, seconds=10, targets=2).study()
    >>> [channel.name for channel in study.rows[0].target_channels]
    ['finger1', 'finger2']
    """

    seconds: float = 300.0
    targets: int = 1
    rivals: float = 2.0
    noise: float = 1.0
    seed: int = 0

    def study(self) -> Study:
        if self.seconds < 10 or self.targets < 1 or min(self.rivals, self.noise, self.seed) < 0:
            raise InputError(
                "data.seconds must be 10 or more, data.targets 1 or more, and data.rivals, "
                "data.noise and data.seed 0 or more."
            )
        if not self.continuous:
            raise InputError("data=simulated_movement has no classes. Use data=simulated.")
        return simulate_movement(self.seconds, self.targets, self.rivals, self.noise, self.seed)


@dataclass
class SimulatedSpeech(Data):
    """`data=simulated_speech`: a patient whose high gamma leads the words that they say.

    Parameters
    ----------
    words
        The number of synthesised words, from 2 to 12.
    repetitions
        How often each is said.
    sounds
        A folder of files such as `WORD_1.wav`, to say in place of the synthesised words.
    contacts
        The number of contacts on the shaft.
    noise
        The strength of the 1/f background.
    spread
        How many contacts a source reaches to either side. At 0 it shows on one alone.
    microphone
        The strength of the sound that leaks into the first two contacts.
    seed
        Another seed gives another patient.

    Examples
    --------
    >>> from cortiscope.studies import SimulatedSpeech
    >>> study = SimulatedSpeech(words=2, repetitions=2, contacts=2).study()
    >>> sum(len(row.events) for row in study.rows)
    4
    """

    words: int = 8
    repetitions: int = 30
    sounds: str | None = None
    contacts: int = 8
    noise: float = 1.0
    spread: float = 0.7
    microphone: float = 0.0
    seed: int = 0

    def study(self) -> Study:
        if not 2 <= self.words <= len(speech.WORDS) or self.repetitions < 1 or self.contacts < 2:
            raise InputError(
                f"data.words must lie between 2 and {len(speech.WORDS)}, data.repetitions be 1 or "
                "more, and data.contacts 2 or more."
            )
        levels = (self.noise, self.spread, self.microphone)
        if not all(0 <= value < math.inf for value in (*levels, self.seed)):
            raise InputError(
                "data.noise, data.spread, data.microphone and data.seed must be 0 or more."
            )
        if self.continuous:
            raise InputError("data=simulated_speech has no target. Use experiment=words.")
        rng = np.random.default_rng(self.seed)
        if self.sounds is None:
            takes = speech.synthesised(rng, self.words, self.repetitions)
        else:
            takes = speech.recorded(user_path(self.sounds), self.repetitions)
        planted = speech.session(rng, takes, self.contacts, *levels)
        return speech.study_of(planted, self.seed)
