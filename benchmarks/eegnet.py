"""braindecode's EEGNet on given windows and folds. It runs in the peers' environment.

It has its default sizes, and is trained with Adam at 0.001 in batches of 64 with the classes
balanced, for up to 100 epochs. The epoch with the least loss on the inner fold is kept, and
training stops 10 epochs after it.
"""

import copy
import json
import sys
import time
from unittest.mock import MagicMock

import numpy as np
import torch
from sklearn.metrics import roc_auc_score

# EEGNet does not use torchaudio, but braindecode imports it.
for name in ("torchaudio", "torchaudio.functional", "torchaudio.transforms"):
    sys.modules[name] = MagicMock()
from braindecode.models import EEGNet  # noqa: E402


def scores_of(network, x):
    with torch.no_grad():
        return torch.cat([network.eval()(batch) for batch in x.split(64)])


def fit(x, y, train, validation):
    network = EEGNet(n_chans=x.shape[1], n_outputs=2, n_times=x.shape[2])
    optimiser = torch.optim.Adam(network.parameters(), 1e-3)
    loss = torch.nn.CrossEntropyLoss(1 / y[train].bincount())
    losses = []
    while len(losses) < 100 and (not losses or len(losses) - np.argmin(losses) <= 10):
        network.train()
        for batch in train[torch.randperm(len(train))].split(64):
            optimiser.zero_grad()
            loss(network(x[batch]), y[batch]).backward()
            optimiser.step()
        losses.append(float(loss(scores_of(network, x[validation]), y[validation])))
        if losses[-1] == min(losses):
            best = copy.deepcopy(network)
    return best, len(losses)


def main():
    torch.manual_seed(0)
    data = {key: torch.tensor(array) for key, array in np.load(sys.argv[1]).items()}
    y = data["labels"]
    probabilities = torch.empty(len(data["labels"]))
    epochs = []
    began = time.perf_counter()
    for roles in data["roles"]:
        train, validation, test = (torch.where(roles == role)[0] for role in range(3))
        x = data["windows"] / data["windows"][train].std()
        network, count = fit(x, y, train, validation)
        probabilities[test] = scores_of(network, x[test]).softmax(dim=1)[:, 1]
        epochs.append(count)
    seconds = time.perf_counter() - began
    print(
        json.dumps({"auc": roc_auc_score(y, probabilities), "seconds": seconds, "epochs": epochs})
    )


if __name__ == "__main__":
    main()
