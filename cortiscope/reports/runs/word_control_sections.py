"""The checks of whether words were told from the brain, and not from sound or their order."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortiscope.io.wording import counted, listed
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    DIVERGING_CMAP,
    FLAGGED,
    MODEL,
    as_picture,
    figure,
    shorten,
)
from cortiscope.reports.parts.figure_tables import name_places
from cortiscope.reports.parts.page import Section
from cortiscope.training.word_controls import Controls, PauseTest
from features.speech.contamination import MAX_LEAK_SCORE, MIN_BANDWIDTH_HZ, Leakage

_MAX_ELECTRODE_NAMES = 40


def control_sections(controls: Controls, caveat: str) -> list[Section]:
    rows = [
        ["Do the electrodes follow the speech?", *_information_answer(controls)],
        ["Does sound leak into them?", *_leakage_answer(controls)],
        [
            "Can the words be predicted from the silences before them?",
            *_pause_answer(controls.pause_test),
        ],
    ]
    text = (
        "The check of the silences fails if something persistent, such as a file for each word or "
        "a fixed order, goes with the words. A cue that names the next word early can make it "
        "fail too. None of the checks rules out the speech muscles, or the patient hearing their "
        "own voice."
    )
    pictures = [_information(controls, caveat)]
    if controls.leakage:
        pictures.append(_leakage(controls.leakage, controls.channels, caveat))
    return [
        Section("Is it the brain?", text, header=["Check", "Answer", "Evidence"], rows=rows),
        Section(
            "Which electrodes carry information on the speech?", _electrode_text(controls), pictures
        ),
    ]


def _information_answer(controls: Controls) -> list[str]:
    bits, control, lead = controls.information
    best, clear = int(bits.argmax()), int((bits > 2 * control.max()).sum())
    when = f"{abs(lead[best]):g} s {'ahead of' if lead[best] > 0 else 'behind'}"
    evidence = (
        f"The most is at electrode {controls.channels[best]}: {bits[best]:.3f} bits, "
        f"{when if lead[best] else 'in step with'} the speech. With the speech reversed, no "
        f"electrode has over {control.max():.3f}."
    )
    return [f"{clear} of {len(bits)} clearly do" if clear else "Not clearly", evidence]


def _leakage_answer(controls: Controls) -> list[str]:
    if controls.leakage is None:
        return [
            "Not tested",
            f"This check needs the audio, and a signal that reaches {MIN_BANDWIDTH_HZ:g} Hz.",
        ]
    scores, freqs = controls.leakage.scores, controls.leakage.freqs
    evidence = (
        f"From {freqs[0]:.0f} to {freqs[-1]:.0f} Hz, the highest score is {scores.max():z.1f}, at "
        f"electrode {controls.channels[scores.argmax()]}. The limit is {MAX_LEAK_SCORE:g}."
    )
    return [
        f"Yes: {listed(controls.leaking, 6)}" if controls.leaking else "No sign of it",
        evidence,
    ]


def _pause_answer(test: PauseTest | None) -> list[str]:
    if test is None:
        return [
            "Not tested",
            "This check needs a training run, and half a second of pause before most words.",
        ]
    evidence = (
        f"Band power in {counted(test.pauses, 'pause')} of {test.seconds:.2f} s names the "
        f"next word with a balanced accuracy of {test.balanced_accuracy:.2f}, where chance is "
        f"{test.chance:.2f} (p = {test.p_value:.2g})."
    )
    return ["Yes: a confound" if test.flagged else "No sign of it", evidence]


def _electrode_text(controls: Controls) -> str:
    speech = "the sound's envelope" if controls.has_audio else "whether a word is being said"
    low, high = controls.band
    text = (
        f"The mutual information between each electrode's power from {low:.0f} to {high:.0f} Hz "
        f"and {speech}, at the best lag within 0.4 s. Words at a very steady pace raise the "
        "reversed control too."
    )
    if controls.leakage:
        text += (
            " Below it, the fine structure of each electrode's spectrogram is correlated with the "
            "sound's. A leak draws a line along the diagonal, which brain activity does not. The "
            "score compares that diagonal with those beside it."
        )
    return text


def _name_electrodes(axes: Axes, names: list[str], width: int) -> None:
    name_places(axes.xaxis, names)
    step = -(-len(names) // _MAX_ELECTRODE_NAMES)
    shown = [shorten(name, 12) for name in names[::step]]
    rotation = 90 if len(" ".join(shown)) > width else 0
    axes.set_xticks(range(0, len(names), step), shown, rotation=rotation)
    axes.set(xlabel="Electrode", xlim=(-0.7, len(names) - 0.3))


@as_picture(
    "Each electrode's mutual information with the speech, and with the speech reversed",
    "mutual_information",
)
def _information(controls: Controls, caveat: str) -> Figure:
    picture, (bits, control, _) = figure(2.6, caveat), controls.information
    axes = picture.subplots()
    axes.bar(range(len(bits)), bits, 0.6, color=MODEL, label="With the speech")
    axes.plot(control, "s--", color=CHANCE, mfc="white", label="With the speech reversed in time")
    _name_electrodes(axes, controls.channels, 80)
    axes.set(ylabel="Mutual information (bits)", ylim=(0, 1.25 * max(*bits, *control, 1e-3)))
    axes.set_title("How much information on the speech does each electrode carry?")
    axes.legend(loc="upper right", ncols=2)
    return picture


@as_picture(
    "The correlation of neural and audio spectrograms, and each electrode's score", "sound_leakage"
)
def _leakage(leakage: Leakage, names: list[str], caveat: str) -> Figure:
    picture, worst = figure(3.4, caveat), int(leakage.scores.argmax())
    left, right = picture.subplots(1, 2)
    most, ends = max(np.abs(leakage.correlations[worst]).max(), 0.2), leakage.freqs[[0, -1]]
    image = left.imshow(
        leakage.correlations[worst],
        DIVERGING_CMAP,
        vmin=-most,
        vmax=most,
        origin="lower",
        extent=(*ends, *ends),
    )
    picture.colorbar(image, ax=left).ax.set_title("r", loc="center")
    left.set(title=f"A diagonal at electrode {shorten(names[worst], 14)}?", xlabel="Sound (Hz)")
    left.set_ylabel("Electrode (Hz)")
    right.bar(
        range(len(names)),
        leakage.scores,
        0.6,
        color=np.where(leakage.scores > MAX_LEAK_SCORE, FLAGGED, BASELINE),
    )
    right.axhline(MAX_LEAK_SCORE, linestyle=":", color=CHANCE, label="Limit")
    right.set(title="Does any electrode pass the limit?", ylabel="Score of the diagonal")
    right.set_ylim(top=1.25 * max(leakage.scores.max(), MAX_LEAK_SCORE))
    right.legend(loc="upper right")
    _name_electrodes(right, names, 36)
    return picture
