"""Is it the brain? The checks of a study of words."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortiscope.io.wording import counted, listed
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    FLAGGED,
    MODEL,
    SIGNED,
    drawn,
    figure,
    short,
)
from cortiscope.reports.parts.page import Section
from cortiscope.training.words.controls import Confound, Controls
from features.speech.contamination import MAX_LEAK_SCORE, MIN_BANDWIDTH_HZ, Leakage

_MOST_NAMES = 40


def control_sections(controls: Controls, caveat: str) -> list[Section]:
    rows = [
        ["Do the electrodes follow the speech?", *_informed(controls)],
        ["Does sound leak into them?", *_leaked(controls)],
        ["Do the silences give the words away?", *_confounded(controls.confound)],
    ]
    text = (
        "The third check fires if something that lasts, such as a file for each word or a fixed "
        "order, goes with the words. A cue that names the next word early can fire it too. None of "
        "the checks rules out the speech muscles, or the patient hearing their own voice."
    )
    pictures = [_information(controls, caveat)]
    if controls.leakage:
        pictures.append(_leakage(controls.leakage, controls.channels, caveat))
    return [
        Section("Is it the brain?", text, header=["Check", "Answer", "Evidence"], rows=rows),
        Section("Which electrodes know of the speech?", _explained(controls), pictures),
    ]


def _informed(controls: Controls) -> list[str]:
    bits, control, lead = controls.information
    best, clear = int(bits.argmax()), int((bits > 2 * control.max()).sum())
    when = f"{abs(lead[best]):g} s {'ahead of' if lead[best] > 0 else 'behind'}"
    evidence = (
        f"The most is at electrode {controls.channels[best]}: {bits[best]:.3f} bits, "
        f"{when if lead[best] else 'in step with'} the speech. With the speech reversed, no "
        f"electrode has over {control.max():.3f}."
    )
    return [f"{clear} of {len(bits)} clearly do" if clear else "Not clearly", evidence]


def _leaked(controls: Controls) -> list[str]:
    if controls.leakage is None:
        return [
            "Not tested",
            f"It needs the audio, and a signal that reaches {MIN_BANDWIDTH_HZ:g} Hz.",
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


def _confounded(confound: Confound | None) -> list[str]:
    if confound is None:
        return [
            "Not tested",
            "It needs a training run, and half a second of pause before most words.",
        ]
    evidence = (
        f"Band power in {counted(confound.pauses, 'pause')} of {confound.seconds:.2f} s names the "
        f"next word with a balanced accuracy of {confound.score:.2f}, where chance is "
        f"{confound.chance:.2f} (p = {confound.p_value:.2g})."
    )
    return ["Yes: a confound" if confound.flagged else "No sign of it", evidence]


def _explained(controls: Controls) -> str:
    speech = "the sound's envelope" if controls.heard else "whether a word is being said"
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
    step = -(-len(names) // _MOST_NAMES)
    shown = [short(name, 12) for name in names[::step]]
    axes.set_xticks(range(0, len(names), step), shown, rotation=90 * (len(" ".join(shown)) > width))
    axes.set(xlabel="Electrode", xlim=(-0.7, len(names) - 0.3))


@drawn("Each electrode's mutual information with the speech, and with the speech reversed")
def _information(controls: Controls, caveat: str) -> Figure:
    own, (bits, control, _) = figure(2.6, caveat), controls.information
    axes = own.subplots()
    axes.bar(range(len(bits)), bits, 0.6, color=MODEL, label="With the speech")
    axes.plot(control, "s--", color=CHANCE, mfc="white", label="With the speech reversed in time")
    _name_electrodes(axes, controls.channels, 80)
    axes.set(ylabel="Mutual information (bits)", ylim=(0, 1.25 * max(*bits, *control, 1e-3)))
    axes.set_title("How much does each electrode say of the speech?")
    axes.legend(loc="upper right", ncols=2)
    return own


@drawn("The correlation of neural and audio spectrograms, and each electrode's score")
def _leakage(found: Leakage, names: list[str], caveat: str) -> Figure:
    own, worst = figure(3.4, caveat), int(found.scores.argmax())
    left, right = own.subplots(1, 2)
    most, ends = max(np.abs(found.correlations[worst]).max(), 0.2), found.freqs[[0, -1]]
    image = left.imshow(
        found.correlations[worst],
        SIGNED,
        vmin=-most,
        vmax=most,
        origin="lower",
        extent=(*ends, *ends),
    )
    own.colorbar(image, ax=left).ax.set_title("r", loc="center")
    left.set(title=f"A diagonal at electrode {short(names[worst], 14)}?", xlabel="Sound (Hz)")
    left.set_ylabel("Electrode (Hz)")
    right.bar(
        range(len(names)),
        found.scores,
        0.6,
        color=np.where(found.scores > MAX_LEAK_SCORE, FLAGGED, BASELINE),
    )
    right.axhline(MAX_LEAK_SCORE, linestyle=":", color=CHANCE, label="Limit")
    right.set(title="Does any electrode pass the limit?", ylabel="Score of the diagonal")
    right.set_ylim(top=1.25 * max(found.scores.max(), MAX_LEAK_SCORE))
    right.legend(loc="upper right")
    _name_electrodes(right, names, 36)
    return own
