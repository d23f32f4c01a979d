from itertools import combinations, pairwise

import pytest

from cortiscope.reports.parts.drawing import figure
from cortiscope.reports.parts.titles import name_points, name_stretches

TITLE = "How often is attention deficit hyperactivity disorder the true class?"


def assert_apart(fig, texts):
    boxes = [text.get_window_extent() for text in texts]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    assert boxes[0].x0 >= 0
    assert boxes[-1].x1 <= fig.bbox.x1


@pytest.mark.parametrize(("laid_out", "side"), [(True, "left"), (False, "center")])
def test_long_titles_wrap_and_keep_their_words(laid_out, side):
    fig = figure(3, laid_out=laid_out)
    titles = [axes.set_title(TITLE, loc=side) for axes in fig.subplots(1, 3)]

    fig.draw_without_rendering()

    assert_apart(fig, titles)
    assert {title.get_text().replace("\n", " ") for title in titles} == {TITLE}
    assert not laid_out or titles[0].get_window_extent().y1 <= fig.bbox.y1


def test_a_long_axis_label_stays_within_the_figure():
    fig = figure(2.5)
    label = fig.subplots().set_ylabel(TITLE)

    fig.draw_without_rendering()

    assert 0 <= label.get_window_extent().y0 < label.get_window_extent().y1 <= fig.bbox.y1


@pytest.mark.parametrize("side", ["left", "center"])
def test_a_title_that_fits_stays_on_one_line(side):
    fig = figure(3)
    title = fig.subplots().set_title(TITLE, loc=side)

    fig.draw_without_rendering()

    assert title.get_text() == TITLE


@pytest.mark.parametrize("edges", [[0, 1, 2, 100], [0, 98, 99, 100], range(0, 101, 2)])
def test_the_names_of_short_stretches_do_not_collide(edges):
    fig = figure(2, laid_out=False)
    axes = fig.add_subplot(xlim=(0, 100))

    name_stretches(
        axes, [(start, stop, f"v{start}: 100% right") for start, stop in pairwise(edges)]
    )

    assert len(axes.texts) >= 3
    assert_apart(fig, axes.texts)


def test_the_names_of_near_points_go_on_lines_of_their_own():
    fig = figure(2)
    axes = fig.add_subplot(xlim=(0, 15))

    lines = name_points(axes, [(x, "handwriting") for x in (9, 2, 2.2, 2.4, 2.6)], 1)

    fig.draw_without_rendering()
    assert (lines, [text.xy[0] for text in axes.texts]) == (3, [2, 2.2, 2.4, 9])
    boxes = [text.get_window_extent() for text in axes.texts]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
