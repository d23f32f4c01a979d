"""The sections on how spikes spread from one cluster of channels to the next."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.io.wording import listed
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MODEL,
    SEQUENTIAL_CMAP,
    as_picture,
    figure,
    shorten,
)
from cortiscope.reports.parts.page import Section
from features.epilepsy.spread import SpikeSpread, spike_spread

_TITLE = "How do the spikes spread?"
_MAX_TRANSITIONS = 12


def spread_sections(events: pd.DataFrame) -> list[Section]:
    spread = spike_spread(events)
    if len(spread.clusters) < 2:
        return [Section(_TITLE, spread.finding)]
    text = (
        f"{spread.finding} A volley is a run of spikes close in time, and a cluster is a set of "
        "channels that spike together. The hidden Markov model behind this is designed from a "
        "published outline, and checked only on simulations."
    )
    if not spread.ordered:
        text += " The numbers below are not evidence of a direction of spread."
    clusters = [
        [str(row.cluster), listed(row.channels), f"{row.steps:,}", f"{row.starts:.0%}"]
        for row in spread.clusters.itertuples()
    ]
    passages = [
        [f"{source} to {target}", f"{count:,}", f"{probability:.2f}", f"{1000 * lag:.0f}"]
        for source, target, probability, count, lag in spread.transitions.itertuples(index=False)
    ]
    return [
        Section(
            _TITLE,
            text,
            [_transitions(spread)],
            ["Cluster", "Channels", "Times that it spiked", "Volleys that it started"],
            clusters,
        ),
        Section(
            "The commonest transitions between clusters",
            header=["Clusters", "Times", "Probability", "Median lag (ms)"],
            rows=passages[:_MAX_TRANSITIONS],
            folded=True,
        ),
    ]


@as_picture("How often each cluster starts a volley, and the probability that each follows another")
def _transitions(spread: SpikeSpread) -> Figure:
    count = len(spread.clusters)
    fig = figure(1.5 + 0.35 * count, "" if spread.ordered else "No better than chance")
    left, right = fig.subplots(1, 2, sharey=True)
    names = [
        f"{row.cluster}: {shorten(listed(row.channels))}" for row in spread.clusters.itertuples()
    ]
    left.barh(range(count), spread.clusters["starts"], color=MODEL if spread.ordered else BASELINE)
    left.axvline(1 / count, color=CHANCE, linestyle=":", label="Equal shares")
    left.set_yticks(range(count), names)
    left.set(title="Which cluster starts a volley?", xlabel="Share of volleys", xlim=(0, 1))
    left.legend(loc="lower right")

    moves = np.zeros((count, count))
    for row in spread.transitions.itertuples():
        moves[row.source - 1, row.target - 1] = row.probability
    right.imshow(
        moves, cmap=SEQUENTIAL_CMAP if spread.ordered else "Greys", vmin=0, vmax=1, aspect="auto"
    )
    for i, j in np.argwhere(moves >= 0.05):
        colour = "white" if moves[i, j] > 0.5 else CHANCE
        right.text(j, i, f"{moves[i, j]:.2f}", ha="center", va="center", color=colour)
    right.set_xticks(range(count), spread.clusters["cluster"].astype(str))
    right.set(title="Which cluster spikes next, and how probably?", xlabel="Next cluster")
    return fig
