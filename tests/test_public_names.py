from importlib import import_module

import pytest

PACKAGES = ["cortiscope", "cortiscope.studies", "decoders", "features", "features.sources"]


@pytest.mark.parametrize("name", PACKAGES)
def test_every_lazy_name_can_be_imported(name):
    package = import_module(name)

    assert package.__all__
    assert all(getattr(package, attribute) for attribute in package.__all__)
