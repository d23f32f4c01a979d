import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cortiscope
from features.errors import InputWarning, Note, collected_warnings, warn, warning_lines


def test_a_warning_names_the_users_line(tmp_path, rng):
    np.save(tmp_path / "bare.npy", rng.normal(0, 20, (2, 500)))

    with pytest.warns(InputWarning, match="states no unit") as caught:
        cortiscope.read(tmp_path / "bare.npy", sfreq=250)

    assert caught[0].filename == __file__


def test_a_grave_warning_comes_first_and_those_of_each_recording_become_one_line():
    with pytest.warns(InputWarning), collected_warnings() as notes:  # noqa: PT031
        for number in range(22):
            warn(f"{number}.edf lost a window.", gravity="minor", heading="Windows are lost.")
        for number in range(4):
            warn(f"Channel {number} is left out.")
        for name in "abcd":
            warn(f"Confound: {name}.", gravity="grave")

    lines = warning_lines(pickle.loads(pickle.dumps(notes)))

    assert [line.text for line in lines] == [
        *(f"Confound: {name}." for name in "abcd"),
        "Channel 0 is left out. (3 more of this kind)",
        "Windows are lost. (22 warnings)",
    ]
    assert lines[-1].details == notes[:22]


@given(st.lists(st.tuples(st.sampled_from(["grave", "caution", "minor"]), st.sampled_from("_ab"))))
def test_folding_loses_no_warning(grades):
    notes = [Note(f"<{n}>", gravity, kind.strip("_")) for n, (gravity, kind) in enumerate(grades)]

    lines = warning_lines(notes)

    shown = " ".join(text for line in lines for text in (line.text, *line.details))
    assert [shown.count(note) for note in notes] == [1] * len(notes)
    ranks = [["grave", "caution", "minor"].index(line.gravity) for line in lines]
    assert ranks == sorted(ranks)
