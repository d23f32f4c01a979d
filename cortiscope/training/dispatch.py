"""The one entry to training, whatever the task."""

from cortiscope.studies.data import Data
from cortiscope.training.config import TrainConfig
from cortiscope.training.outcome import Outcome
from cortiscope.training.states.training import discover
from cortiscope.training.training import CheckpointsFor, train_labels
from cortiscope.training.words.training import train_words
from decoders.chain import Model


def train(
    config: TrainConfig, model: Model, data: Data, checkpoints_for: CheckpointsFor
) -> Outcome:
    if config.states:
        return discover(config, model, data, checkpoints_for)
    return (train_words if config.words else train_labels)(config, model, data, checkpoints_for)
