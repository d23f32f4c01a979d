import io
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import nn

from decoders import EstimatorModel, NetworkModel
from decoders.decoder import NotStorableError
from decoders.graphs.parts import Graph
from decoders.inference import features_alone, features_of
from decoders.networks.exporting import onnx_of
from decoders.training import Schedule, Training
from tests.helpers import examples_of


@dataclass
class Linear(NetworkModel):
    dropout: float = 0.0

    def network(self, channels, samples, outputs):
        return nn.Sequential(nn.Flatten(), nn.Dropout(self.dropout), nn.LazyLinear(outputs))


class Kept(dict):
    """Checkpoints, whose run is cut short once `most` have been saved."""

    most = np.inf
    load = dict.get

    def save(self, name, content):
        self[name], self.most = content, self.most - 1
        if not self.most:
            raise InterruptedError


@pytest.fixture
def examples(rng):
    """The target is 100 plus a fiftieth of the first channel's last sample."""
    signal = 500 * rng.standard_normal((2, 2000))
    return examples_of(signal, 100 + signal[:1] / 50, window=0.016, hop=0.016, subjects=4)


def estimates(decoder, examples):
    features = features_of(features_alone(decoder, examples.calibrated), examples)
    return decoder.predict(features)


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_network_gives_targets_in_their_own_units(examples, calibrated):
    examples = replace(examples, calibrated=calibrated)

    decoder = Linear().train(
        examples, 0, Training(Schedule(max_epochs=4, learning_rate=0.05), None)
    )

    assert np.abs(estimates(decoder, examples) - examples.labels).mean() < 1  # Their SD is 10.


def test_an_interrupted_network_comes_to_the_same_weights(examples):
    model, schedule, kept = Linear(dropout=0.3), Schedule(max_epochs=3, steps=5), Kept()
    kept.most = 1
    with pytest.raises(InterruptedError):
        model.train(examples, 0, Training(schedule, kept))

    resumed, whole = (model.train(examples, 0, Training(schedule, store)) for store in (kept, None))

    np.testing.assert_array_equal(estimates(resumed, examples), estimates(whole, examples))


def test_a_checkpoint_with_the_keys_of_version_0_1_resumes(examples):
    model, schedule, kept = Linear(dropout=0.3), Schedule(max_epochs=3, steps=5), Kept()
    kept.most = 1
    with pytest.raises(InterruptedError):
        model.train(examples, 0, Training(schedule, kept))
    ((name, content),) = kept.items()
    saved, buffer = torch.load(io.BytesIO(content)), io.BytesIO()
    saved["losses"] = saved.pop("history")
    state = saved["state_dict"].items()
    saved["state_dict"] = {key.replace("network.", "module."): tensor for key, tensor in state}
    torch.save(saved, buffer)

    resumed = model.train(examples, 0, Training(schedule, Kept({name: buffer.getvalue()})))

    whole = model.train(examples, 0, Training(schedule))
    np.testing.assert_array_equal(estimates(resumed, examples), estimates(whole, examples))


def test_the_epoch_that_is_best_on_the_inner_fold_is_kept(rng):
    signal = rng.standard_normal((2, 4000))
    noise = examples_of(signal, rng.standard_normal((1, 4000)), window=0.2, hop=0.2, subjects=4)

    decoder = Linear().train(noise, 0, Training(Schedule(max_epochs=8, steps=4, patience=8), None))

    # With 100 weights for 60 windows, the last epoch knows three quarters of them by heart.
    assert np.corrcoef(estimates(decoder, noise).T, noise.labels.T)[0, 1] < 0.55


def test_an_export_that_does_not_run_is_not_stored(monkeypatch):
    def broken(*_):
        raise RuntimeError("Starts must be a 1-D array")

    monkeypatch.setattr(Graph, "__call__", broken)

    with pytest.raises(NotStorableError, match=r"does not run \(Starts.*Upgrade onnxscript"):
        onnx_of(nn.Linear(2, 1), torch.zeros(2, 2), "x", ["y"])


def test_a_network_that_onnx_cannot_hold_says_so(examples):
    class Spectral(nn.Linear):
        def forward(self, windows):
            return super().forward(torch.linalg.eigvalsh(windows @ windows.mT))

    @dataclass
    class Odd(NetworkModel):
        def network(self, channels, samples, outputs):
            return Spectral(channels, outputs)

    decoder = Odd().train(examples, 0, Training(Schedule(max_epochs=0), None))

    with pytest.raises(NotStorableError, match="ONNX"):
        decoder.exported_extractor(examples.windows[:2])


def test_an_estimator_follows_the_seed_and_the_target(examples):
    @dataclass
    class Trees(EstimatorModel):
        def estimator(self):
            flat = FunctionTransformer(lambda x: x.reshape(len(x), -1))
            return make_pipeline(flat, ExtraTreesRegressor(5))

    train, test = examples.subset(np.arange(400)), examples.subset(np.arange(400, 500))

    first, again, other = (
        estimates(Trees().train(train, seed, Training()), test) for seed in (0, 0, 1)
    )

    assert np.corrcoef(first.T, test.labels.T)[0, 1] > 0.95
    assert (first == again).all()
    assert (first != other).any()
