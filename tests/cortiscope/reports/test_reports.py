import base64
import csv
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from cortiscope.reports.heat_map import MOST_COLUMNS, FeatureBins, equalised
from tests.helpers import eeg, raw_of, write_edf, write_manifest, write_study


def figure_texts(page):
    """Return the words of each figure, which must be well-formed SVG."""
    found = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return [" ".join(ElementTree.fromstring(base64.b64decode(own)).itertext()) for own in found]


def test_the_report_is_one_file_and_finds_the_planted_rhythm(trained):
    page = (trained / "report.html").read_text(encoding="utf-8")

    assert "told closed from open with an AUC of 1.00" in page
    assert len(figure_texts(page)) == page.count("src=") == 7
    assert "href=" not in page
    leading = re.search(r'Subjects in whom.*?"row">O1 (\d+)-(\d+) Hz</th><td>closed', page, re.S)
    assert int(leading[1]) <= 10 <= int(leading[2]) <= 12


def test_every_figure_names_simulation_and_calibration(cli):
    cli(
        "train",
        "data.subjects=3",
        "data.seconds=12",
        "calibration=subject",
        "tracking=none",
        "out=run",
    )

    texts = figure_texts(Path("run/report.html").read_text(encoding="utf-8"))

    assert ["Simulated data, calibration=subject" in text for text in texts] == [True] * 7


def test_users_text_stays_text(train, cli, tmp_path):
    formula, markup = "=1+1", "<script>$\\x$ 睡眠"
    train(write_study(tmp_path, 2, [(formula, 0), (markup, 15)]), "purpose=<b>bold</b>")
    cli("predict", "run/predictor.zip", "s0_0_raw.fif", "--out", "p.csv", "--report", "p.html")

    for name in ("run/report.html", "p.html"):
        page = Path(name).read_text(encoding="utf-8")
        assert not re.search("<script|<b>", page)
        assert any(markup in text for text in figure_texts(page))
    assert set(pd.read_csv("run/predictions.csv").label) == {f"'{formula}", markup}


def test_names_of_channels_subjects_and_columns_stay_text_in_every_file_of_a_run(train, rng):
    lines = ["path,subject,label,=<u>rig"]
    for number in range(6):
        write_edf(f"+{number}.edf", eeg(rng, 12, alpha=20 * (number % 2), channels=1), ["=<u>1&"])
        lines.append(f"+{number}.edf,@<u>\x01{number},-<u>{number % 2},{number % 2}")
    settings = ("model=oscillations", "model.pool=false", "score_by=subject", "split.folds=2")

    assert train(write_manifest(Path(), *lines), *settings, "data.hop=4").status == 0

    page = Path("run/report.html").read_text(encoding="utf-8")
    assert ("<u>" in page, "&lt;u&gt;rig" in page) == (False, True)
    assert any("=<u>1&" in text for text in figure_texts(page))
    tables = list(Path("run").glob("*.csv"))
    assert len(tables) == 4
    for path in tables:
        cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert any(cell.startswith("'") for cell in cells)
        assert not [cell for cell in cells if re.match(r"[=+@]|-\D", cell)]


@pytest.mark.parametrize("dead", [False, True])
def test_a_clinicians_page(cli, trained, rng, dead):
    raw_of(eeg(rng, alpha=15) * [[1], [1], [1], [not dead]]).save("a_raw.fif", verbose="error")

    cli("predict", trained / "predictor.zip", "a_raw.fif", "--out", "p.csv", "--report", "p.html")

    page = Path("p.html").read_text(encoding="utf-8")
    assert ("O1 dead or faulty throughout" if dead else "100% look like closed") in page
    assert "4 subjects, 8 recordings" in page
    assert len(figure_texts(page)) == 3


def test_equalising_keeps_the_order_and_evens_the_histogram(rng):
    values = np.r_[rng.lognormal(0, 3, 1000), np.nan]

    found = equalised(values)

    assert (np.argsort(found) == np.argsort(values)).all()
    assert np.histogram(found[:-1], 10, (0, 100))[0].tolist() == [100] * 10


def test_a_day_is_averaged_into_few_columns():
    bins, onsets = FeatureBins(86400, hop=1.0), np.arange(144.0)

    bins.add(onsets, onsets[:, None])

    means = bins.means(MOST_COLUMNS, (1,))[:, 0]
    assert means[:2].tolist() == [35.5, 107.5]
    assert np.isnan(means[2:]).all()
