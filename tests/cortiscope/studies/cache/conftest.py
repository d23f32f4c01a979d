import pytest


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """An empty cache for each test."""
    monkeypatch.setenv("CORTISCOPE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
