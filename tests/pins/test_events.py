"""The events of every detector and the markers of each protocol stay as they were recorded."""

import pytest

from tests.pins.cases import DETECTION, PROTOCOLS
from tests.pins.compare import assert_pinned

pytestmark = pytest.mark.usefixtures("cli")


@pytest.mark.parametrize("name", DETECTION)
def test_detected_events(name):
    assert_pinned(name, DETECTION[name](), 0.002)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_markers(name):
    assert_pinned(name, PROTOCOLS[name](), 0.002)
