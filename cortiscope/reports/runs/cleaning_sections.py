"""What `clean` removed from the signal, and whether the score survived it."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.layouts import ChannelLayout
from cortiscope.io.wording import ARTEFACT_NAMES, joined, named_score, score
from cortiscope.reports.parts.drawing import BASELINE, MODEL, as_picture, figure, shorten
from cortiscope.reports.parts.maps import LAYOUT_CAPTIONS, draw_map
from cortiscope.reports.parts.page import Section
from cortiscope.training.cleaning_results import LOST, NO_SCORE, SURVIVED, WEAKENED, Survival
from cortiscope.training.results import RunResult
from decoders.cleaning import cleaned_of
from decoders.explain.cleaning import Removed

_OPENINGS = {
    SURVIVED: "The score survived the removal of {}",
    WEAKENED: "A part of the score was lost with the removal of {}",
    LOST: "The score did not survive the removal of {}",
    NO_SCORE: "The score is not clear of chance, with or without the removal of {}",
}
_MAX_CLASSES = 12


def survival_sentences(run: RunResult) -> Iterator[str]:
    folds = "the same folds" + ("" if run.trained_on is None else " of the training study")

    def sentence(survival: Survival, removed: str, now: str, before: str) -> str:
        cleaned = named_score(survival.key, score(survival.cleaned), survival.scored_by)
        return (
            f"{_OPENINGS[survival.outcome].format(removed)}: {cleaned} {now}, and "
            f"{score(survival.uncleaned)} {before}, on {folds}."
        )

    if run.retest:
        yield sentence(run.retest, "what was flagged", "now", "in the flagged run")
    if run.cleaning and run.cleaning.survival:
        removed = joined([ARTEFACT_NAMES[name] for name in cleaned_of(run.predictor.decoder)])
        yield sentence(run.cleaning.survival, removed, "with cleaning", "without it")


def cleaning_sections(run: RunResult, caveat: str) -> list[Section]:
    if run.cleaning is None:
        return []
    layout = run.cleaning.layout
    unit = " or ".join(dict.fromkeys(run.predictor.pipeline.units))
    sections = []
    for removed in run.cleaning.removed:
        name = ARTEFACT_NAMES[removed.step.artefact]
        text = (
            f"To remove {name}, {removed.step.method}. In {len(removed.shares)} "
            f"sampled windows, it changed {removed.touched.mean():.0%}, and took "
            f"{removed.shares.mean():.0%} of the variance on average. Some of that is the brain's. "
            "If it took more from one class, the artefact went with the label. The traces are of "
            f"the channel that lost the most. {LAYOUT_CAPTIONS[layout.kind]}"
        )
        rows = [
            [
                label,
                f"{removed.touched[inside].mean():.0%}",
                f"{removed.shares[inside].mean():.1%}",
            ]
            for number, label in enumerate(run.cleaning.classes[:_MAX_CLASSES])
            if (inside := removed.labels == number).any()
        ]
        picture = _before_and_after(removed, layout, unit, caveat).about(removed.step.artefact)
        header = ["Class", "Windows changed", "Variance removed"]
        title = f"Removing {name}: what was taken out?"
        sections.append(Section(title, text, [picture], header=header, rows=rows))
    return sections


@as_picture("The signal before and after cleaning, and the map of what was removed", "cleaning")
def _before_and_after(removed: Removed, layout: ChannelLayout, unit: str, caveat: str) -> Figure:
    fig = figure(5.2, caveat)
    panels = fig.subplot_mosaic([["typical", "map"], ["strong", "spectrum"]], width_ratios=[2, 1])
    for name in ("typical", "strong"):
        axes = panels[name]
        if (trace := removed.traces.get(name)) is None:
            axes.set_title("No window was changed" if name == "typical" else "")
            axes.set_axis_off()
            continue
        times = np.arange(len(trace.before)) / removed.sfreq
        axes.plot(times, trace.before, color=BASELINE, linewidth=0.8, label="Before")
        axes.plot(times, trace.after, color=MODEL, linewidth=0.8, label="After")
        title = f"A {name} window, at {shorten(layout.names[trace.channel])}"
        axes.set(title=title, xlabel="Time (s)", ylabel=f"Signal ({unit})", xlim=(0, times[-1]))

    quantity = f"RMS removed ({unit})"
    axes = panels["map"]
    axes.set_title("Where was it removed?")
    if image := draw_map(axes, removed.amplitudes, layout, True, False, quantity=quantity):
        fig.colorbar(image, ax=axes, label=quantity, shrink=0.8)
    else:
        axes.set_xlabel(quantity)

    axes = panels["spectrum"]
    for (name, spectrum), colour in zip(removed.spectra.items(), (BASELINE, MODEL), strict=True):
        decibels = 10 * np.log10(np.maximum(spectrum, 1e-30))
        axes.plot(removed.freqs, decibels, color=colour, label=name.capitalize())
    title = f"Mean spectrum at {shorten(layout.names[removed.amplitudes.argmax()])}"
    axes.set(title=title, xlabel="Frequency (Hz)", ylabel="Power (dB)")
    axes.legend()
    return fig
