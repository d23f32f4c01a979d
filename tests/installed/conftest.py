import pytest

from tests.installed.environments import Environment, built_wheel


@pytest.fixture(scope="session")
def new_environment(tmp_path_factory):
    wheel = built_wheel(tmp_path_factory.mktemp("wheel"))
    return lambda: Environment(tmp_path_factory.mktemp("environment"), wheel)
