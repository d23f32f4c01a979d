from importlib import import_module

import pytest

import decoders

PACKAGES = ["cortiscope", "cortiscope.studies", "decoders", "features", "features.sources"]


@pytest.mark.parametrize("name", PACKAGES)
def test_every_lazy_name_can_be_imported(name):
    package = import_module(name)

    assert package.__all__
    assert all(getattr(package, attribute) for attribute in package.__all__)


def test_the_model_of_oscillations_keeps_the_order_of_its_parameters():
    settings = ["peaks", *[None] * 9, True, "svm", False]

    model = decoders.OscillationModel(*settings)

    assert (model.with_baf, model.head, model.decorrelate) == (True, "svm", False)
