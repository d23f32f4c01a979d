"""pyproject.toml declares what the source imports, and no more."""

import re
import sys
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.installed.environments import EXTRAS, ROOT, requirements

PACKAGES = ("cortiscope", "decoders", "features")
IMPORT = re.compile(
    r'^ *(?:from (\w+)\S* import |import (\w+)\S*(?: as \w+)?(?:$|  #))|import_extra\(\s*"(\w+)',
    re.MULTILINE,
)
# pydantic pins its core, and mlflow the parts into which it is split.
PINNED = {"pydantic-core", "mlflow-skinny", "mlflow-tracing"}
# torch and Hydra import these on cortiscope's behalf.
INDIRECT = {
    "onnxscript",
    "hydra-joblib-launcher",
    "hydra-optuna-sweeper",
    "hydra-submitit-launcher",
}


def test_the_libraries_that_are_declared_are_those_that_are_imported():
    sources = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    modules = {"".join(hit) for path in sources for hit in IMPORT.findall(path.read_text("utf-8"))}
    providers = packages_distributions()

    imported = {
        canonicalize_name(name)
        for module in modules - {*PACKAGES, *sys.stdlib_module_names}
        for name in providers[module]
    }

    declared = {Requirement(line).name for line in requirements(*EXTRAS)}
    assert imported - PINNED == declared - INDIRECT
