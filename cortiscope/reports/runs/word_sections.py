"""How well words were decoded, at their marks, on a sliding window and as sound."""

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
    as_picture,
    draw_confusion,
    figure,
    shorten,
)
from cortiscope.reports.parts.figure_tables import name_places, tabulate
from cortiscope.reports.parts.page import Section
from cortiscope.reports.parts.titles import LINE_POINTS, name_points
from cortiscope.reports.prediction.words import draw_probabilities
from cortiscope.reports.runs.label_sections import class_section, score_section
from cortiscope.reports.runs.word_control_sections import control_sections
from cortiscope.training.word_results import DecodedSound, WordDecoding, WordResult
from cortiscope.training.word_study import ends_of
from decoders.decisions import TOLERANCE_SECONDS
from features.arrays import Array
from features.speech.representations import mel_edges

_EXCERPT_SECONDS = 15.0
_REPRESENTATIONS = {
    "mel": "log-mel spectrogram",
    "mfcc": "mel-cepstral coefficients",
    "lpc": "linear prediction coefficients",
    "lsf": "line spectral frequencies",
    "rc": "reflection coefficients",
    "lar": "log area ratios",
}
_CONTEXTS = {"causal": "before", "centred": "around", "anticausal": "after"}


def word_sections(result: WordResult, caveat: str) -> list[Section]:
    text = "The scores above are of the marked words alone, where one is known to be said."
    if silence := result.with_silence:
        text += (
            " Here the decoder may also answer silence, and is shown pauses too. Its balanced "
            f"accuracy is then {silence.scores['balanced_accuracy']:.2f}."
        )
    if result.seconds_after_onset > 0:
        text += (
            " The windows hold activity during speech. To name words only from the activity "
            f"before them, train with words.lead={result.decoding.pipeline.window:g}."
        )
    return [
        score_section(result, caveat, "utterance", "High-gamma power"),
        *control_sections(result.controls, caveat),
        Section("Which words does the model confuse?", text, [_errors(result, caveat)]),
        class_section(result, caveat, "utterance"),
        _spotting_section(result, caveat),
        _sound_section(result.decoding, caveat),
    ]


def timing_sentence(result: WordResult) -> str:
    """Say whether the words were named from the activity before them."""
    window, after = result.decoding.pipeline.window, result.seconds_after_onset
    if after <= 0:
        end = f"{-after:g} s before its onset" if after else "at its onset"
        return f"The decoding is causal: a word's window of {window:g} s ends {end}."
    return (
        f"The decoding is not causal: a word's window of {window:g} s ends {after:g} s after its "
        "onset."
    )


def _spotting_section(result: WordResult, caveat: str) -> Section:
    decoding, spotting = result.decoding, result.spotting
    text = (
        f"A window slides over the held-out time, every {decoding.pipeline.hop:g} s. A word is "
        f"given where its probability, smoothed over {decoding.spotter.smoothing:g} s, peaks above "
        f"the threshold. It is right if that word began within {TOLERANCE_SECONDS:g} s. The "
        "delay is the median time from a word's onset to the decision. The threshold was set "
        "beforehand; one that you choose from these curves will do a little worse on new data."
    )
    values = (
        spotting.threshold,
        spotting.precision,
        spotting.recall,
        spotting.false_per_minute,
        spotting.delay,
    )
    return Section(
        "Does the model find words in continuous signal?",
        text,
        [_curves(result, caveat), _excerpt(decoding, caveat)],
        ["Threshold", "Precision", "Recall", "False words a minute", "Delay (s)"],
        [[score(value) for value in values]],
    )


def _sound_section(decoding: WordDecoding, caveat: str) -> Section:
    title = "Can the model reconstruct the sound?"
    sound = decoding.sound
    if sound is None:
        return Section(
            title, "No sound was decoded: that needs model=speech, and audio in two folds."
        )
    text = (
        f"The model's first stage decodes the {_REPRESENTATIONS[sound.target.representation]} "
        f"from the {decoding.pipeline.window:g} s of signal {_CONTEXTS[sound.target.context]} "
        f"each moment. On held-out time, the mean correlation is {score(sound.correlation)} "
        f"overall, and {score(sound.correlation_in_speech)} during speech alone. Rely on the "
        "correlation during speech: the overall one is mostly the difference between speech and "
        "silence."
    )
    return Section(title, text, [_sound(decoding, sound, caveat)])


@as_picture("The confusion matrix, and each word's accuracy", "word_confusion")
def _errors(result: WordResult, caveat: str) -> Figure:
    labels, words = result.units.labels, result.names
    classes, confusion = words, result.confusion
    if silence := result.with_silence:
        classes, confusion = result.decoding.classes, silence.confusion
    picture = figure(min(3.2 + 0.14 * len(classes), 7), caveat)
    left, right = picture.subplots(1, 2, width_ratios=(3, 2))
    draw_confusion(left, confusion, classes)
    if len(classes) > 10:  # Its cells then hold no numbers.
        picture.colorbar(left.images[0], ax=left, format=PercentFormatter(1), shrink=0.6)
    places = np.arange(len(words))
    of_baseline = {"marker": "s", "color": BASELINE, "mfc": "white", "label": "High gamma"}
    of_model = {"marker": "o", "color": MODEL, "label": "Model"}
    for outputs, style in ((result.baseline_outputs, of_baseline), (result.outputs, of_model)):
        accuracies = pd.Series(outputs.argmax(axis=1) == labels).groupby(labels).mean()
        right.plot(accuracies.reindex(places), places, linestyle="", **style)
    right.axvline(1 / len(words), linestyle=":", color=CHANCE, label="Chance")
    name_places(right.yaxis, words)
    right.set_yticks(places, [shorten(name, 16) for name in words])
    right.set(title="How often is each word named?", xlim=(-0.03, 1.03), xlabel="Accuracy")
    right.set_ylim(len(words) - 0.5, -0.5)
    right.legend(loc="upper center", bbox_to_anchor=(0.4, -0.14), ncols=3, handletextpad=0.2)
    return picture


@as_picture(
    "Precision against recall, and recall against false words, as the threshold moves",
    "word_spotting",
)
def _curves(result: WordResult, caveat: str) -> Figure:
    picture = figure(3.1, caveat)
    curve = result.spotting_curve
    chosen = result.spotting._asdict()
    left, right = picture.subplots(1, 2)
    for axes, x, y in ((left, "recall", "precision"), (right, "false_per_minute", "recall")):
        axes.plot(curve[x], curve[y], ".-", color=MODEL, label="Thresholds from 0.02 to 0.98")
        label = f"Threshold {result.spotting.threshold:g}"
        axes.plot(chosen[x], chosen[y], "D", color=COLOURS[1], label=label, clip_on=False)
    left.axhline(
        1 / len(result.names), linestyle=":", color=CHANCE, label="A guess at each true word"
    )
    left.set(title="How many detected words are correct?", xlim=(0, 1.02), ylim=(0, 1.02))
    left.set(xlabel="Recall", ylabel="Precision")
    left.legend(loc="best", fontsize=9)
    right.set(title="What does a higher recall cost?", xlim=(0, None), ylim=(0, 1.02))
    right.set(xlabel="False words a minute", ylabel="Recall")
    return picture


def _excerpt_windows(
    decoding: WordDecoding, usable: Array | bool = True
) -> tuple[Array, pd.DataFrame]:
    """Return the sliding windows around the middle word, and the words of that stretch.

    The middle is taken whatever the result there, so that the excerpt is a fair sample.
    """
    sliding, spoken = decoding.utterances.sliding, decoding.utterances.spoken
    windows = sliding[np.broadcast_to(usable, len(sliding))]
    segment = windows["segment"].iloc[len(windows) // 2]
    onsets = windows.loc[windows["segment"] == segment, "onset"]
    spoken = spoken[spoken["segment"] == segment]
    middle = (spoken["onset"] if len(spoken) else onsets).quantile(0.5, "lower")
    middle = onsets.iloc[(onsets - middle).abs().argmin()]
    return onsets.index[(onsets - middle).abs() <= _EXCERPT_SECONDS / 2].to_numpy(), spoken


def _name_spoken_words(axes: Axes, spoken: pd.DataFrame, title: str) -> list[tuple[float, float]]:
    """Name the words that are in view, beneath the title, and return the start and end of each."""
    first, last = axes.get_xlim()
    spoken = spoken.assign(end=ends_of(spoken))
    shown = spoken[(spoken["onset"] >= first) & (spoken["end"] <= last)]
    names = [shorten(label, 10) for label in shown["label"]]
    lines = name_points(axes, [*zip((shown["onset"] + shown["end"]) / 2, names, strict=True)], 1)
    axes.set_title(title, pad=8 + LINE_POINTS * lines)
    return [*zip(shown["onset"], shown["end"], strict=True)]


@as_picture(
    "The words' probabilities over an excerpt, with the spoken and the found words",
    "word_probabilities",
)
def _excerpt(decoding: WordDecoding, caveat: str) -> Figure:
    (index, spoken), spotter = _excerpt_windows(decoding), decoding.spotter
    sliding, picture = decoding.utterances.sliding.iloc[index], figure(3.6, caveat)
    spotted = decoding.spotted()
    spotted = spotted[spotted["segment"] == sliding["segment"].iloc[0]]
    axes, onsets = picture.subplots(), sliding["onset"].to_numpy()
    outputs, hop = decoding.sliding_outputs[index], decoding.pipeline.hop
    draw_probabilities(axes, onsets, outputs, spotted, spotter, hop)
    for line, word in zip(axes.lines, decoding.classes[: len(spotter.durations)], strict=False):
        x, y = line.get_data()
        tabulate(axes, {"Word": word, "Time (s)": x, "Probability": y})
    title = "An excerpt: the words said (shaded, named on top) and found (dots; a cross if wrong)"
    for onset, end in _name_spoken_words(axes, spoken, title):
        axes.axvspan(onset, end, color="#E8EBEE", zorder=0)
    axes.set_xlabel(f"Time in {shorten(sliding['path'].iloc[0], 50)} (s)")
    return picture


@as_picture(
    "The true and the decoded representation over an excerpt, and their correlations",
    "decoded_sound",
)
def _sound(decoding: WordDecoding, sound: DecodedSound, caveat: str) -> Figure:
    target, pipeline = sound.target, decoding.pipeline
    true, decoded = sound.true, sound.decoded
    known = np.isfinite(true + decoded).all(axis=1)
    index, words = _excerpt_windows(decoding, known)
    mel = target.representation == "mel"
    unit = "dB of full scale"
    if not mel:  # Each coefficient has a scale of its own.
        centre, sd = np.nanmean(true, axis=0), np.nanstd(true, axis=0) + 1e-12
        true = (true - centre) / sd
        decoded = (decoded - centre) / sd
        unit = "SDs"
    onsets = decoding.utterances.sliding["onset"].to_numpy()[index]
    columns = np.round((onsets - onsets[0]) / pipeline.hop).astype(int)
    first = onsets[0] + sound.moments[0] - decoding.utterances.windows.starts[0] / pipeline.sfreq
    span = (first - pipeline.hop / 2, first + (columns[-1] + 0.5) * pipeline.hop)
    picture = figure(4.6, caveat)
    panels = picture.subplot_mosaic([["true", "r"], ["decoded", "r"]], width_ratios=(3.2, 1))
    low, high = np.nanquantile(true[index], (0.02, 0.995))
    rows = np.arange(1, target.size + 1)
    ticks = rows[:: max(target.size // 5, 1)]
    names = (
        [f"{hz:.0f}" for hz in mel_edges(target.size, target.sound_rate)[ticks]] if mel else ticks
    )
    row_name = "Frequency (Hz)" if mel else "Coefficient"
    places = mel_edges(target.size, target.sound_rate)[rows] if mel else rows
    by_row = {
        "Correlation": sound.correlations,
        "Correlation in speech": sound.correlations_in_speech,
    }
    tabulate(panels["r"], {row_name: places, **by_row})
    cells = {
        "Time (s)": np.repeat(first + columns * pipeline.hop, target.size),
        row_name: np.tile(places, len(columns)),
    }
    for name, values in (("true", true), ("decoded", decoded)):
        tabulate(panels[name], cells | {f"Sound ({unit})": values[index].ravel()})
        axes, image = panels[name], np.full((target.size, columns[-1] + 1), np.nan)
        image[:, columns] = values[index].T
        extent = (*span, 0.5, target.size + 0.5)
        shown = axes.imshow(
            image, "magma", aspect="auto", origin="lower", extent=extent, vmin=low, vmax=high
        )
    _name_spoken_words(panels["true"], words, "True")
    panels["decoded"].set(title="Decoded", xlabel="Time (s)")
    picture.colorbar(shown, ax=[panels["true"], panels["decoded"]], label=unit, aspect=40, pad=0.01)
    line: dict[str, Any] = {"marker": "." if target.size < 20 else "", "color": MODEL}
    panels["r"].plot(sound.correlations, rows, "--", label="Overall", **line)
    panels["r"].plot(sound.correlations_in_speech, rows, "-", label="In speech", **line)
    panels["r"].axvline(0, linestyle=":", color=CHANCE, label="Chance")
    panels["r"].set(title="Agreement", xlabel="Correlation", xlim=(None, 1))
    picture.legend(loc="outside lower right", ncols=3, fontsize=9)
    for axes in panels.values():
        axes.set_yticks(ticks, names)
        axes.set_ylabel(row_name)
    return picture
