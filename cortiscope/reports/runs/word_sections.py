"""How well words were decoded: at their marks, on a sliding window, and as sound."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import score
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MODEL,
    draw_confusion,
    drawn,
    figure,
    short,
)
from cortiscope.reports.parts.page import Section, caveat_of
from cortiscope.reports.prediction import draw_probabilities
from cortiscope.reports.runs.control_sections import control_sections
from cortiscope.reports.runs.score_sections import overall
from cortiscope.training.words.controls import Controls
from cortiscope.training.words.decoding import Decoding
from cortiscope.training.words.utterances import ends_of
from decoders.decisions import TOLERANCE
from features.arrays import Array
from features.speech.representations import mel_edges

_EXCERPT = 15.0
_NAMES = {
    "mel": "log-mel spectrogram",
    "mfcc": "mel-cepstral coefficients",
    "lpc": "linear prediction coefficients",
    "lsf": "line spectral frequencies",
    "rc": "reflection coefficients",
    "lar": "log area ratios",
}
_CONTEXTS = {"causal": "before", "centred": "around", "anticausal": "after"}


def word_sections(decoding: Decoding, controls: Controls, metrics: dict[str, Any]) -> list[Section]:
    caveat = caveat_of(metrics["simulated"], False)
    text = "The scores above are of the marked words alone, where one is known to be said."
    if silence := metrics.get("with_silence"):
        text += (
            " Here the decoder may also answer silence, and is shown pauses too. Its balanced "
            f"accuracy is then {silence['balanced_accuracy']:.2f}."
        )
    return [
        overall(metrics, caveat),
        *control_sections(controls, caveat),
        Section("Which words does it confuse?", text, [_errors(decoding, metrics, caveat)]),
        _spotting_section(decoding, metrics["asynchronous"], caveat),
        _sound_section(decoding, metrics.get("sound"), caveat),
    ]


def _spotting_section(decoding: Decoding, found: dict[str, Any], caveat: str) -> Section:
    text = (
        f"A window slides over the held-out time, every {decoding.pipeline.hop:g} s. A word is "
        f"given where its probability, smoothed over {decoding.spotter.smoothing:g} s, peaks above "
        f"the threshold. It is right if that word began within {TOLERANCE:g} s. The delay is the "
        "median time from a word's onset to the decision. The threshold was set beforehand; one "
        "that you choose from these curves will do a little worse on new data."
    )
    keys = ("threshold", "precision", "recall", "false_per_minute", "delay")
    return Section(
        "Does it find words unprompted?",
        text,
        [_curves(found, len(decoding.spotter.durations), caveat), _excerpt(decoding, caveat)],
        ["Threshold", "Precision", "Recall", "False words a minute", "Delay (s)"],
        [[score(found[key]) for key in keys]],
    )


def _sound_section(decoding: Decoding, found: dict[str, Any] | None, caveat: str) -> Section:
    title, target = "Can it reconstruct the sound?", decoding.target
    if target is None or found is None:
        return Section(
            title, "No sound was decoded: that needs model=speech, and audio in two folds."
        )
    text = (
        f"Stage one decodes the {_NAMES[target.representation]} from the "
        f"{decoding.pipeline.window:g} s of signal {_CONTEXTS[target.context]} each moment. On "
        f"held-out time, the mean correlation is {score(found['correlation'])} overall, and "
        f"{score(found['correlation_in_speech'])} during speech alone. Believe the second: the "
        "first is mostly the difference between speech and silence."
    )
    return Section(title, text, [_sound(decoding, caveat)])


@drawn("The confusion matrix, and each word's accuracy")
def _errors(decoding: Decoding, metrics: dict[str, Any], caveat: str) -> Figure:
    shown, results = metrics.get("with_silence", metrics), decoding.results
    own = figure(min(3.2 + 0.14 * len(shown["classes"]), 7), caveat)
    left, right = own.subplots(1, 2, width_ratios=(3, 2))
    draw_confusion(left, np.array(shown["confusion"]), [short(n, 16) for n in shown["classes"]])
    if len(shown["classes"]) > 10:  # Its cells then hold no numbers.
        own.colorbar(left.images[0], ax=left, format=PercentFormatter(1), shrink=0.6)
    labels, words = results.cohort.examples.labels, metrics["classes"]
    places = np.arange(len(words))
    for outputs, style in (
        (
            results.baseline,
            {"marker": "s", "color": BASELINE, "mfc": "white", "label": "High gamma"},
        ),
        (results.outputs, {"marker": "o", "color": MODEL, "label": "Model"}),
    ):
        right_ones = pd.Series(outputs.argmax(axis=1) == labels).groupby(labels).mean()
        right.plot(right_ones.reindex(places), places, linestyle="", **style)
    right.axvline(1 / len(words), linestyle=":", color=CHANCE, label="Chance")
    right.set_yticks(places, [short(name, 16) for name in words])
    right.set(title="How often is each word named?", xlim=(-0.03, 1.03), xlabel="Accuracy")
    right.set_ylim(len(words) - 0.5, -0.5)
    right.legend(loc="upper center", bbox_to_anchor=(0.4, -0.14), ncols=3, handletextpad=0.2)
    return own


@drawn("Precision against recall, and recall against false words, as the threshold moves")
def _curves(found: dict[str, Any], words: int, caveat: str) -> Figure:
    own, curve = figure(3.1, caveat), found["curve"]
    left, right = own.subplots(1, 2)
    for axes, x, y in ((left, "recall", "precision"), (right, "false_per_minute", "recall")):
        axes.plot(curve[x], curve[y], ".-", color=MODEL, label="Thresholds from 0.02 to 0.98")
        chosen = f"Threshold {found['threshold']:g}"
        axes.plot(found[x], found[y], "D", color=COLOURS[1], label=chosen, clip_on=False)
    left.axhline(1 / words, linestyle=":", color=CHANCE, label="A guess at each true word")
    left.set(title="How many of its words are right?", xlim=(0, 1.02), ylim=(0, 1.02))
    left.set(xlabel="Recall", ylabel="Precision")
    left.legend(loc="best", fontsize=9)
    right.set(title="What does finding more cost?", xlim=(0, None), ylim=(0, 1.02))
    right.set(xlabel="False words a minute", ylabel="Recall")
    return own


def _shown(decoding: Decoding, usable: Array | bool = True) -> tuple[Array, pd.DataFrame]:
    """Return the sliding windows around the middle word, and the words there. It is not picked."""
    sliding, said = decoding.spoken.sliding, decoding.spoken.spoken
    own = sliding[np.broadcast_to(usable, len(sliding))]
    own = own[own["passage"] == own["passage"].iloc[len(own) // 2]]
    said = said[said["passage"] == own["passage"].iloc[0]]
    middle = (said if len(said) else own)["onset"].quantile(0.5, "lower")
    middle = own["onset"].iloc[(own["onset"] - middle).abs().argmin()]
    return own.index[(own["onset"] - middle).abs() <= _EXCERPT / 2].to_numpy(), said


def _mark_words(axes: Axes, said: pd.DataFrame, span: tuple[float, float], shade: bool) -> None:
    for onset, end, label in zip(said["onset"], ends_of(said), said["label"], strict=True):
        if span[0] <= onset and end <= span[1]:
            top = axes.get_xaxis_transform()
            axes.text(
                (onset + end) / 2, 1.01, short(label, 10), transform=top, ha="center", va="bottom"
            )
            if shade:
                axes.axvspan(onset, end, color="#E8EBEE", zorder=0)


@drawn("The words' probabilities over an excerpt, with the spoken and the found words")
def _excerpt(decoding: Decoding, caveat: str) -> Figure:
    (index, said), spotter = _shown(decoding), decoding.spotter
    sliding, own = decoding.spoken.sliding.iloc[index], figure(2.9, caveat)
    found = decoding.spotted()
    found = found[found["passage"] == sliding["passage"].iloc[0]]
    axes, onsets = own.subplots(), sliding["onset"].to_numpy()
    draw_probabilities(
        axes,
        onsets,
        decoding.sliding[index],
        found,
        decoding.classes,
        spotter,
        decoding.pipeline.hop,
    )
    _mark_words(axes, said, axes.get_xlim(), shade=True)
    axes.set_title(
        "An excerpt: what was said (shaded), and what was found (a cross if wrong)", pad=20
    )
    axes.set_xlabel(f"Time in {short(sliding['path'].iloc[0], 50)} (s)")
    return own


@drawn("The true and the decoded representation over an excerpt, and their correlations")
def _sound(decoding: Decoding, caveat: str) -> Figure:
    target, pipeline = decoding.target, decoding.pipeline
    assert target is not None
    true, said = decoding.true_sound, decoding.sound
    known = np.isfinite(true + said).all(axis=1)
    index, words = _shown(decoding, known)
    mel, unit = target.representation == "mel", "dB of full scale"
    if not mel:  # Each coefficient has a scale of its own.
        centre, sd = np.nanmean(true, axis=0), np.nanstd(true, axis=0) + 1e-12
        true, said, unit = (true - centre) / sd, (said - centre) / sd, "SDs"
    onsets = decoding.spoken.sliding["onset"].to_numpy()[index]
    columns = np.round((onsets - onsets[0]) / pipeline.hop).astype(int)
    first = onsets[0] + decoding.moments[0] - decoding.spoken.windows.starts[0] / pipeline.sfreq
    span = (first - pipeline.hop / 2, first + (columns[-1] + 0.5) * pipeline.hop)
    own = figure(4.6, caveat)
    panels = own.subplot_mosaic([["true", "r"], ["decoded", "r"]], width_ratios=(3.2, 1))
    low, high = np.nanquantile(true[index], (0.02, 0.995))
    rows = np.arange(1, target.size + 1)
    ticks = rows[:: max(target.size // 5, 1)]
    names = (
        [f"{hz:.0f}" for hz in mel_edges(target.size, target.sound_rate)[ticks]] if mel else ticks
    )
    for name, values in (("true", true), ("decoded", said)):
        axes, image = panels[name], np.full((target.size, columns[-1] + 1), np.nan)
        image[:, columns] = values[index].T
        extent = (*span, 0.5, target.size + 0.5)
        shown = axes.imshow(
            image, "magma", aspect="auto", origin="lower", extent=extent, vmin=low, vmax=high
        )
        axes.set_title(name.capitalize(), pad=18 if name == "true" else 6)
    _mark_words(panels["true"], words, span, shade=False)
    panels["decoded"].set_xlabel("Time (s)")
    own.colorbar(shown, ax=[panels["true"], panels["decoded"]], label=unit, aspect=40, pad=0.01)
    for values, label, style in zip(
        decoding.correlations, ("Overall", "In speech"), ("--", "-"), strict=True
    ):
        panels["r"].plot(
            values, rows, style, marker="." * (target.size < 20), color=MODEL, label=label
        )
    panels["r"].axvline(0, linestyle=":", color=CHANCE, label="Chance")
    panels["r"].set(title="How alike?", xlabel="Correlation", xlim=(None, 1))
    own.legend(loc="outside lower right", ncols=3, fontsize=9)
    for axes in panels.values():
        axes.set_yticks(ticks, names)
        axes.set_ylabel("Frequency (Hz)" if mel else "Coefficient")
    return own
