import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from cortiscope import InputError
from cortiscope.studies.simulate.signals import background, burst
from features import (
    BrainActivityFeatures,
    OscillationDescriptors,
    detect_cyclic_oscillations,
    detect_peak_oscillations,
)


def table_of(rows):
    events = pd.DataFrame(rows, columns=["onset", "duration", "frequency", "channel"])
    return events.assign(
        cycles=events["duration"] * events["frequency"], amplitude_z=1.0, asymmetry=0.1
    )


def described(transformer, tables):
    return pd.DataFrame(
        transformer.fit_transform(tables), columns=transformer.get_feature_names_out()
    )


def simulated_windows(rng, count=30):
    """Every other one has the same burst, but as a sawtooth."""
    times = np.arange(1024) / 256
    labels = np.arange(count) % 2
    x = background(rng, (2 * count, 1024), 256, 1.0).reshape(count, 2, -1)
    x[:, 0] += [4 * burst(times, 1, 2, 6, rise=0.5 + 0.4 * label) for label in labels]
    return x, labels


events = st.tuples(st.integers(0, 50), st.integers(1, 10), st.floats(4, 7.9), st.sampled_from("ab"))


@given(st.lists(events, min_size=1, max_size=12))
def test_descriptors_are_what_pandas_makes_of_the_events(rows):
    table = table_of([*rows, (0, 1, 20, "a")])
    transformer = OscillationDescriptors(pool=True, seconds=60, channels=["a", "b"])

    descriptors = described(transformer, [table]).iloc[0]

    theta = table[:-1]
    covered = {(c, t) for onset, duration, _, c in rows for t in range(onset, onset + duration)}
    assert descriptors["theta rate"] == pytest.approx(len(rows) / 2)
    assert descriptors["overall rate"] == pytest.approx((len(rows) + 1) / 2)
    assert descriptors["theta occupancy"] == pytest.approx(len(covered) / 120)
    assert descriptors["theta cycles"] == pytest.approx(theta["cycles"].median())
    assert descriptors["theta frequency spread"] == pytest.approx(
        np.ptp(theta["frequency"].quantile([0.25, 0.75]))
    )


def test_the_training_mean_stands_in_where_a_band_has_no_event():
    transformer = OscillationDescriptors(pool=True, seconds=10)
    transformer.fit([table_of([(0, 1, hz, "a")]) for hz in (5, 7, 20)])

    new = transformer.transform([table_of([]), table_of([(0, 1, 4.5, "a")])])

    descriptors = pd.DataFrame(new, columns=transformer.get_feature_names_out())
    assert descriptors["theta frequency"].tolist() == [6, 4.5]
    assert descriptors["theta rate"].tolist() == [0, 6]


@pytest.mark.parametrize(
    ("name", "detect"),
    [("peaks", detect_peak_oscillations), ("cyclic", detect_cyclic_oscillations)],
)
def test_windows_and_their_tables_give_the_same_whatever_the_gain(rng, name, detect):
    x, _ = simulated_windows(rng, 6)
    transformer = OscillationDescriptors(256, name, band=(2, 40))

    from_tables = clone(transformer).fit_transform(
        [detect(window, 256, band=(2, 40)) for window in x]
    )

    np.testing.assert_allclose(transformer.fit_transform(64 * x), from_tables, atol=1e-3)


def test_time_that_was_not_searched_does_not_count(rng):
    x = 0.1 * rng.standard_normal((2, 2, 5120)) + burst(np.arange(5120) / 256, 0, 20, 10)
    x[0, 0] = 0
    x[1, :, 2560:] = np.nan

    with pytest.warns(UserWarning, match="missing, flat or clipped"):
        descriptors = described(OscillationDescriptors(256, band=(2, 40), pool=True), x)

    assert descriptors["alpha occupancy"].tolist() == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize("joined", [False, True])
def test_a_pipeline_tells_waveforms_apart(rng, joined):
    x, labels = simulated_windows(rng)
    steps = [OscillationDescriptors(256, "cyclic")]
    if joined:
        steps.append(BrainActivityFeatures(256, depth=3))

    pipeline = make_pipeline(make_union(*steps), StandardScaler(), LogisticRegression())

    assert cross_val_score(pipeline, x, labels, cv=3, scoring="roc_auc").mean() > 0.9


@pytest.mark.parametrize(
    ("options", "X", "cause"),
    [
        ({}, np.ones((2, 1000)), "need sfreq"),
        ({"sfreq": 500, "settings": {"x": 1}}, np.ones((2, 5000)), "no setting x"),
        ({}, [table_of([(0, 1, 5, "a")])], "Give seconds"),
        ({"seconds": 5}, [pd.DataFrame({"onset": [1]})], "lacks channel"),
        ({"sfreq": 500, "bands": {"x": (400, 450)}}, np.ones((2, 5000)), "outside"),
    ],
)
def test_bad_input_names_its_cause(options, X, cause):
    with pytest.raises(InputError, match=cause):
        OscillationDescriptors(**options).fit(X)
