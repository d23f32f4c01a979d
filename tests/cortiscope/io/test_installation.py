import pytest

from cortiscope.io.installation import left_out


@pytest.mark.parametrize(
    ("module", "remedy"),
    [("sklearn", "pip install scikit-learn"), ("onnxscript.newer", "--upgrade onnxscript")],
)
def test_a_missing_library_is_told_from_an_old_one(module, remedy):
    assert remedy in left_out(ModuleNotFoundError(name=module), "cortiscope train")


def test_a_module_that_is_no_dependency_is_not_blamed_on_the_install():
    assert left_out(ModuleNotFoundError(name="cortiscope.gone"), "cortiscope train") is None
