import pytest

from cortiscope.io.installation import missing_library_message


@pytest.mark.parametrize(
    ("module", "remedy"),
    [("sklearn", "pip install scikit-learn"), ("onnxscript.newer", "--upgrade onnxscript")],
)
def test_a_missing_library_is_told_from_an_old_one(module, remedy):
    assert remedy in missing_library_message(ModuleNotFoundError(name=module), "cortiscope train")


def test_a_module_that_is_no_dependency_is_not_blamed_on_the_install():
    assert (
        missing_library_message(ModuleNotFoundError(name="cortiscope.gone"), "cortiscope train")
        is None
    )
