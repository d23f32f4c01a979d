import pytest

from tests.live_helpers import only_loopback


@pytest.fixture
def loopback():
    with only_loopback():
        yield
