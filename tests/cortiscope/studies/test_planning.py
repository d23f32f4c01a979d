from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import cortiscope
from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.studies.data import Data
from cortiscope.studies.planning import bandwidth, plan_pipeline
from cortiscope.studies.simulate.signals import background
from cortiscope.studies.study import Row, Study
from decoders import BafModel, Chain, Ensemble, EnvelopeModel, EyeRegression
from tests.helpers import NAMES, eeg, raw_of, tone


@pytest.mark.parametrize("slope", [0, 2, 4])
def test_a_brains_own_slope_is_no_cliff(rng, slope):
    noise = 20 * background(rng, (4, 20_000), 1000, slope) + 300 * tone(10, 20, 1000)

    assert bandwidth(cortiscope.read(raw_of(noise, sfreq=1000))) == 500


@pytest.mark.parametrize("corner", [40, 150])
def test_a_low_pass_is_found_in_spite_of_the_mains(rng, corner):
    filtered = signal.sosfilt(signal.butter(8, corner, fs=1000, output="sos"), eeg(rng, 20, 1000))

    edge = bandwidth(cortiscope.read(raw_of(filtered + 5 * tone(250, 20, 1000), sfreq=1000)))

    assert corner <= edge <= 1.3 * corner


def test_a_narrow_rhythm_beyond_a_cliff_is_kept(rng):
    filtered = signal.sosfilt(signal.butter(8, 30, fs=1000, output="sos"), eeg(rng, 20, 1000))

    assert bandwidth(cortiscope.read(raw_of(filtered + 3 * tone(75, 20, 1000), sfreq=1000))) > 75


def row_with(rng, *others):
    signal = np.vstack([eeg(rng), eeg(rng)[: len(others)]])
    types = ["eeg"] * len(NAMES) + [name[-3:].lower() for name in others]
    recording = from_array("x", signal, 256, [*NAMES, *others], types)
    return Row("", "x", recording, "P", "", 0, 20, [Event(0, 20, "a")])


def test_a_study_carries_the_eye_and_heart_channels_that_a_step_reads_and_all_files_have(rng):
    class Cleaning(EyeRegression):
        @property
        def auxiliary_types(self):
            return {"eog", "ecg"}

    cleaned = Chain([Cleaning()], network=EnvelopeModel())
    model = Ensemble([BafModel(), cleaned])

    def planned(*rows, **data):
        return plan_pipeline(Study("", list(rows), []), Data(window=2, **data), model)

    full = row_with(rng, "HEOG", "VEOG", "ECG")
    fewer = row_with(rng, "ECG", "VEOG")

    pipeline = planned(full, fewer, bandstop=[[8, 13]])

    assert pipeline.auxiliary == ["ECG", "VEOG"]
    assert pipeline.auxiliary_types == ["ecg", "eog"]
    assert [sampling.stop_bands for sampling in pipeline.samplings] == [((8, 13),)] * 2
    assert planned(full, channels=["O1", "HEOG"]).auxiliary == ["ECG", "VEOG"]
    assert planned(replace(full, targets=[5])).auxiliary == ["ECG", "HEOG"]
    with pytest.raises(cortiscope.InputError, match="reads the ECG, but x has no usable ECG"):
        planned(full, exclude=["ECG"])
    model = BafModel()
    assert planned(full).auxiliary == []
