"""Small simulated files, under the names that the manual's examples use."""

import mne
import numpy as np

from simulations.epilepsy import implant
from simulations.meg import planted_spike
from tests import wave_helpers
from tests.helpers import eeg, write_edf, write_speech

SCALP = ["Fp1", "Fp2", "F7", "Fz", "F8", "T7", "C3", "C4", "T8", "Pz", "O1", "O2"]
SFREQ = 128
PEOPLE = 6


def write_stand_ins(folder):
    rng = np.random.default_rng(0)

    def scalp(name, *stretches, **more):
        """Each stretch is its seconds, and its amplitude of alpha."""
        signal = np.hstack(
            [eeg(rng, seconds, SFREQ, alpha, len(SCALP)) for seconds, alpha in stretches]
        )
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_edf(folder / name, signal, SCALP, SFREQ, **more)
        return name

    def table(name, header, rows):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (folder / name).write_text("\n".join(lines) + "\n", "utf-8")

    people, states = [f"P{number + 1}" for number in range(PEOPLE)], {"rest": 20, "task": 0}
    rows = [
        (scalp(f"recordings/{person}_{state}.edf", (12, alpha)), person, state)
        for person in people
        for state, alpha in states.items()
    ]
    table("study.csv", "path,subject,label", rows)
    table("drive.csv", "path,subject,label", rows)
    table(
        "new.csv",
        "path,subject,label",
        [(scalp(f"P7_{state}.edf", (30, alpha)), "P7", state) for state, alpha in states.items()],
    )
    scalp("new.edf", (15, 20), (15, 0))

    groups = [("patient", "control")[number % 2] for number in range(PEOPLE)]
    rows = [
        (f"recordings/{person}_rest.edf", person, group, 60 + number)
        for number, (person, group) in enumerate(zip(people, groups, strict=True))
    ]
    table("clinic.csv", "path,subject,label,age", rows)

    rows = [(path, person, age) for path, person, _, age in rows]
    table("healthy.csv", "path,subject,age", rows)
    visits = [("P7_rest.edf", "P7", 62, "before", 0), ("P7_task.edf", "P7", 62, "after", 5)]
    table("visits.csv", "path,subject,age,phase,dose", visits)

    stages = {"W": 20, "N2": 0, "N3": 5, "R": 10}
    (folder / "hypnogram.txt").write_text("".join(f"{stage}\n" * 2 for stage in stages))
    nights = [
        scalp(f"night{night}.edf", *((60, alpha) for alpha in stages.values()))
        for night in range(2)
    ]
    table(
        "sleep.csv", "path,subject,events", [(name, name[:-4], "hypnogram.txt") for name in nights]
    )

    for case in ("case1", "case2"):
        signal = np.vstack([eeg(rng, 40, SFREQ, channels=2), np.linspace(90, 40, 40 * SFREQ)])
        write_edf(folder / f"{case}.edf", signal, ["Fp1", "Fp2", "BIS"], SFREQ)
    table(
        "theatre.csv", "path,subject,target", [(f"case{case}.edf", case, "BIS") for case in (1, 2)]
    )

    signal, names = implant(rng, 20, contacts=4)
    write_edf(folder / "implant.edf", signal, names, 2000)

    manifest, spoken = write_speech(folder, ("yes", "no"), repetitions=4, contacts=2)
    manifest.rename(folder / "patient.csv")
    write_edf(folder / "later.edf", spoken.signal[:, :5000], ["1", "2"], 1000)
    _write_spikes_in_meg(folder, rng)


def _write_spikes_in_meg(folder, rng):
    cortex, sensors = wave_helpers.cortex(0.004), wave_helpers.magnetometers()
    signal = wave_helpers.noise(rng, 14 * wave_helpers.SFREQ)
    times = np.arange(signal.shape[1]) / wave_helpers.SFREQ
    spike = planted_spike(rng, cortex, wave_helpers.centre(cortex, 0), times - 5, 1.0)
    field = wave_helpers.normal_gain(cortex)[:, spike.vertices] @ spike.activity
    signal += 25 * field / abs(field).max()
    raw = mne.io.RawArray(1e-13 * signal, sensors, verbose="error")
    raw.save(folder / "sleep_raw.fif", verbose="error")
    wave_helpers.write_forward(folder / "ico5-fwd.fif", cortex, sensors)
