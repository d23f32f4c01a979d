from pathlib import Path

import pandas as pd
import pytest

from simulations.epilepsy import seizure

NAMES = ["A1", "A2", "A3", "A4", "B1", "B2", "B3", "B4"]
COMMAND = ("detect", "networks", "x.csv", "--sfreq", 128, "--unit", "uV")


@pytest.fixture(autouse=True)
def recording(cli, rng):
    x = seizure(rng, (8, 50 * 128), 128, [([4, 5, 6, 7], 25, 48, 15), ([0, 1, 2], 32, 48, 7)], 4)
    pd.DataFrame(20 * x.T, columns=NAMES).to_csv("x.csv", index=False)


def test_the_first_network_is_given_in_the_recordings_own_time(cli):
    done = cli(*COMMAND, "--start", 10, "--out", "n.tsv", "--report", "n.html")

    table = pd.read_csv("n.tsv", sep="\t")
    first = table[table["first"]]
    assert first.channel.tolist() == NAMES[4:]
    assert first.onset.tolist() == pytest.approx([25] * 4, abs=0.5)
    assert "B1, B2, B3, B4" in done.out
    assert "research aid, not a diagnosis" in Path("n.html").read_text()


def test_bipolar_pairs_are_derived(cli):
    assert "joins channels B1-B2, B2-B3, B3-B4" in cli(*COMMAND, "--montage", "bipolar").err


def test_the_page_says_when_no_network_stands_out(cli, unrendered):
    done = cli(*COMMAND, "--stop", -28, "--report", "n.html")

    assert done.status == 0
    assert len(done.out.splitlines()) == 1
    assert "No network stands out" in Path("n.html").read_text()


@pytest.mark.parametrize(
    ("words", "message"), [(("--start", 70), "within its 50 s"), (("--stop", 5), "10 s or more")]
)
def test_a_bad_stretch_is_refused(cli, words, message):
    done = cli(*COMMAND, *words)

    assert done.status == 2
    assert message in done.err


def test_a_study_is_refused_with_what_to_do_instead(cli, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli("detect", "networks", "--study", "study.csv", "--out", "networks")

    assert "Run it once for each seizure" in capsys.readouterr().err
