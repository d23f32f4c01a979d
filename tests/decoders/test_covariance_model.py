from dataclasses import replace

import numpy as np
import pytest

from decoders import BandPowerModel, BandPowers, Chain, CovarianceModel, TangentSpace, TunedHead
from decoders.examples import Examples
from decoders.explain.covariances import explain_covariances
from decoders.explain.flags import Sensors
from decoders.folds import split
from decoders.preprocessing import Sampling
from decoders.statistics.scores import headline, scores
from decoders.validation import cross_validate
from decoders.windows import SlidingWindows
from features.errors import InputError
from tests.helpers import design

SFREQ, SAMPLES = 128, 256
METADATA, LABELS = design([(person, 0, label) for person in range(4) for label in (0, 1)], 25)
COUNT = len(LABELS)


def rhythm(rng, low, high, sources=1):
    freqs = np.fft.rfftfreq(SAMPLES, 1 / SFREQ)
    spectrum = np.fft.rfft(rng.standard_normal((COUNT, sources, SAMPLES)))
    waves = np.fft.irfft(spectrum * ((freqs >= low) & (freqs < high)))
    return waves / waves.std()


def planted(rng, channels, sizes=1.0 + LABELS, band=(8, 13), rivals=0):
    """Return windows in which one source has these sizes, beside louder ones, and its pattern."""
    pattern = rng.standard_normal(channels) if channels > 1 else np.ones(1)
    windows = sizes[:, None, None] * pattern[:, None] * rhythm(rng, *band)
    if rivals:
        loudness = 3 * rng.lognormal(0, 0.5, (COUNT, rivals, 1))
        windows += rng.standard_normal((channels, rivals)) @ (loudness * rhythm(rng, *band, rivals))
    return windows + rng.standard_normal(windows.shape), pattern


def examples_of(windows, labels=LABELS, **changes):
    windows = SlidingWindows.from_array(windows.astype(np.float32))
    classes = ("low", "high") if labels.ndim == 1 else ("dose",)
    examples = Examples(windows, labels, classes, METADATA, Sampling(SFREQ, 45.0), False)
    return replace(examples, **changes)


def validated(examples, model=None):
    folds = split(METADATA, examples.strata, 2, 0).folds
    return cross_validate((model or CovarianceModel()).fit, examples, folds, 0), folds


def score_of(examples, model=None):
    outputs = validated(examples, model)[0].outputs
    return scores(examples.labels, outputs)[headline(examples.labels)]


def explained(examples, by_muscles=False):
    count = examples.windows.shape[1]
    sensors = Sensors(
        True, np.full(count, "µV"), np.zeros(count, bool), np.full(count, by_muscles), {}
    )
    held_out, folds = validated(examples)
    members = [decoder.members[0] for decoder in held_out.decoders]
    return explain_covariances(members[0], members, folds, examples, sensors)


def test_it_finds_a_source_beneath_louder_ones_which_band_power_cannot(rng):
    examples = examples_of(planted(rng, 12, rivals=4)[0])

    assert score_of(examples) > 0.9
    assert score_of(examples, BandPowerModel()) < 0.75


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_leading_source_has_the_planted_band_and_pattern(rng, calibrated):
    windows, pattern = planted(rng, 12, rivals=4)

    explanation = explained(examples_of(windows, calibrated=calibrated))

    source = explanation.sources[0]
    assert explanation.bands[source.band] == (8, 13)
    assert source.correlation > 0.7
    assert abs(np.corrcoef(source.pattern, pattern)[0, 1]) > 0.9
    assert abs(np.corrcoef(source.weights, pattern)[0, 1]) < 0.9  # A filter is no pattern.
    assert np.argmin(explanation.score_without) == source.band
    assert explanation.flags == []


def test_it_regresses_and_reads_back_a_source_that_falls_with_the_target(rng):
    dose = rng.uniform(-1, 1, COUNT)
    windows, pattern = planted(rng, 6, np.exp(-dose), band=(13, 20), rivals=2)

    explanation = explained(examples_of(windows, dose[:, np.newaxis]))

    assert explanation.score > 0.85
    assert explanation.sources[0].correlation < -0.8
    assert abs(np.corrcoef(explanation.sources[0].pattern, pattern)[0, 1]) > 0.9


def test_a_number_for_each_person_gets_a_score_with_and_without_each_band(rng):
    ages = np.array([20.0, 70, 30, 60])[METADATA.subject]
    windows, _ = planted(rng, 6, ages / 20, band=(13, 20), rivals=2)

    explanation = explained(examples_of(windows, ages[:, np.newaxis]))

    assert explanation.score > 0.5  # Each fold has only two people to learn from.
    assert explanation.score_without[explanation.bands.index((13, 20))] < 0.2


def test_a_fast_source_on_all_channels_is_flagged_for_muscle(rng):
    windows = rng.standard_normal((COUNT, 10, SAMPLES))
    windows += (0.5 + LABELS)[:, None, None] * rhythm(rng, 20, 45)

    explanation = explained(examples_of(windows))

    flagged = {explanation.bands[source.band] for source in explanation.sources[:2] if source.flags}
    assert flagged == {(20, 30), (30, 45)}
    assert {flag.kind for flag in explanation.flags} == {"muscle"}


@pytest.mark.parametrize("case", ["one channel", "lost rank", "dead channel", "256 channels"])
def test_it_copes_with(rng, case):
    windows, _ = planted(rng, {"one channel": 1, "256 channels": 256}.get(case, 8))
    if case == "lost rank":
        windows = rng.standard_normal((8, 3)) @ windows[:, :3]
    if case == "dead channel":
        windows[:, 0] = windows[5] = 0

    assert score_of(examples_of(windows), CovarianceModel(bands=[[8, 13], [13, 30]])) > 0.93


def test_many_loud_sensors_of_one_kind_do_not_crowd_out_a_few_of_another(rng):
    eeg = np.repeat(planted(rng, 1)[0], 2, axis=1) + rng.standard_normal((COUNT, 2, SAMPLES))
    meg = 1e4 * rng.standard_normal((60, 10)) @ rng.standard_normal((COUNT, 10, SAMPLES))
    examples = examples_of(np.concatenate([eeg, meg], axis=1))
    model = CovarianceModel(bands=[[8, 13]], components=6)

    assert score_of(replace(examples, channel_types=("eeg",) * 2 + ("mag",) * 60), model) > 0.93
    assert score_of(examples, model) < 0.7


def test_recentring_undoes_each_persons_gains(rng):
    gains = rng.lognormal(0, 0.7, (4, 4, 1))[METADATA.subject]
    windows = gains * planted(rng, 4, 1 + 0.6 * LABELS)[0]

    plain = score_of(examples_of(windows))
    assert score_of(examples_of(windows, calibrated=True)) > max(0.8, plain + 0.1)


def test_what_a_stop_band_removed_is_not_whitened_back(rng):
    sampling = Sampling(SFREQ, 45.0, stop_bands=((0.0, 7.0), (15.0, 64.0)))

    decoder = CovarianceModel().fit(examples_of(planted(rng, 6)[0], sampling=sampling), 0)

    assert decoder.members[0].extractor.bands == [(7, 8), (8, 13), (13, 15)]


def test_a_tangent_space_of_other_features_is_refused(rng):
    chain = Chain(extractors=[BandPowers()], transforms=[TangentSpace()], head=TunedHead())

    with pytest.raises(InputError, match="take covariance matrices"):
        chain.fit(examples_of(planted(rng, 3)[0]), 0)


@pytest.mark.parametrize(
    "settings", [{"shrinkage": 0}, {"components": 0}, {"bands": [[13, 8]]}, {"bands": [8, 13]}]
)
def test_wrong_settings_are_refused(settings):
    with pytest.raises(InputError, match=f"model.{min(settings)}"):
        CovarianceModel(**settings)
