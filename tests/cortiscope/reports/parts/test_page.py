import re

import numpy as np
import pytest

from cortiscope.io.colours import equalised
from cortiscope.io.wording import joined, number, p_value, percent, score
from cortiscope.reports.parts.drawing import MAX_COLUMNS
from cortiscope.reports.parts.glossary import terms_in
from cortiscope.reports.parts.heat_map import join_timelines
from cortiscope.reports.parts.page import Fact, Section, configuration, render
from features.time_bins import FeatureBins


def test_a_page_has_one_order_and_its_own_facts_outrank_those_of_a_section():
    card = Section("Card", facts={Fact.VALIDATION: "stored", Fact.METHOD: "<method>"})
    sections = [card, Section("Maps", leading=True), configuration({"seed": 3})]

    page = render("Title", "Found", [], ["Doubt"], sections, {Fact.VALIDATION: "measured"})

    parts = ["Found", "&lt;method&gt;", "measured", "Doubt", "Maps", "Card", "seed: 3"]
    assert sorted(parts, key=page.index) == parts
    assert "stored" not in page


def test_only_whole_words_are_explained():
    assert list(terms_in("Two branches, and their R². A cauce of manifolds.")) == ["Branch", "R²"]


def test_descriptors_are_explained_in_both_senses():
    meaning = terms_in("Descriptors of each channel")["Descriptor"]

    assert "of a channel" in meaning
    assert "of bursts" in meaning


def test_numbers_have_no_negative_zero_and_no_nan():
    assert score(-0.001, (-0.2, 0.25)) == "0.00 (-0.20 to 0.25)"
    assert score(0.5, (None, np.nan)) == "0.50"
    assert [number(1234.5, "s"), number(0.12345), p_value(1e-5)] == ["1,234 s", "0.123", "< 0.001"]
    assert {score(None), percent(np.nan), p_value(np.nan), number(np.inf)} == {"–"}


def test_joined_people_keep_their_features_beside_their_states():
    members = [("a", np.arange(2000, 3000)), ("b", np.arange(2000))]

    timeline = join_timelines(members, 0.6, lambda index: 2 * index, {"Label": np.arange(3000)})

    assert len(timeline.features) <= MAX_COLUMNS
    assert (timeline.features == 2 * timeline.states["Label"]).all()
    assert [stop for _, stop, _ in timeline.parts] == pytest.approx([10, 30], abs=0.05)  # minutes


def test_equalising_keeps_the_order_and_evens_the_histogram(rng):
    values = np.r_[rng.lognormal(0, 3, 1000), np.nan]

    percentiles = equalised(values)

    assert (np.argsort(percentiles) == np.argsort(values)).all()
    assert np.histogram(percentiles[:-1], 10, (0, 100))[0].tolist() == [100] * 10


def test_a_day_is_averaged_into_few_columns():
    bins, onsets = FeatureBins(86400, hop=1.0, columns=MAX_COLUMNS), np.arange(144.0)

    bins.add(onsets, onsets[:, None])

    means = bins.means(MAX_COLUMNS, (1,))[:, 0]
    assert means[:2].tolist() == [35.5, 107.5]
    assert np.isnan(means[2:]).all()


def test_a_column_of_dashes_or_blanks_is_left_out_of_every_table():
    rows = [["a", "–", "1", ""], ["b", "–", "–", "–"]]

    page = render("", "", [], [], [Section("", header=["Name", "AUC", "N", "Loss"], rows=rows)])

    assert re.findall("<t[hd][ >].*?(?<=>)([^<>]*)</t[hd]>", page) == ["Name", "N", *"a1b–"]


def test_a_warnings_backticks_become_code_and_a_users_text_stays_text():
    notes = ["Add `rules: [<b>]`, as `a` has.", "It has no it`s or o`clock."]

    page = render("", "It told `a` from b.", [], notes, [])

    assert "Add <code>rules: [&lt;b&gt;]</code>, as <code>a</code> has." in page
    assert "It has no it`s or o`clock." in page
    assert "It told `a` from b." in page


def test_a_list_within_a_sentence_has_its_conjunction():
    assert [joined("abc"[:count]) for count in range(4)] == ["", "a", "a and b", "a, b and c"]
    assert joined("abcd", "or", most=2) == "a, b or 2 more"
    assert joined(["a", "b and c", "d"]) == "a, b and c, and d"
