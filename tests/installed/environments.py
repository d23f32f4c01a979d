"""Environments outside the checkout, in which cortiscope is installed as a user would install it.

CORTISCOPE_INSTALL says how. By default the wheel is really installed, and the libraries that it
asks for, and no others, are linked from this environment, which takes seconds and no download.
With `wheel`, `git` or `lowest`, pip fetches them all.
"""

import os
import shutil
import subprocess
import sys
import tomllib
import venv
from importlib.metadata import distribution, distributions
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
MODE = os.environ.get("CORTISCOPE_INSTALL", "linked")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = ("formats", "live", "sweeps")


def built_wheel(project, folder):
    build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={folder}"]
    subprocess.run(build, cwd=project, check=True, capture_output=True)
    return next(folder.glob("*.whl"))


def requirements(*extras):
    optional = PROJECT["optional-dependencies"]
    return [*PROJECT["dependencies"], *(package for extra in extras for package in optional[extra])]


class Environment:
    def __init__(self, home, full_wheel, light_wheel):
        self.home, self.python = home, home / "bin" / "python"
        self.full_wheel, self.light_wheel = full_wheel, light_wheel
        self._site = home / "lib" / "python{}.{}".format(*sys.version_info) / "site-packages"
        self._linked = set()
        venv.create(home, symlinks=True)

    def install(self, *extras, light=False):
        """Do as `pip install 'WHEEL[extras]'`."""
        if MODE == "linked":
            self.install_alone(light)
            self._share_compiled_code()
            self._link(self.cortiscope, extras)
            return
        # The lowest torch is that of constraints.txt too, so a build for the CPU is kept to.
        lowest = sorted(
            {package.split(",")[0].replace(">=", "==") for package in requirements(*EXTRAS)}
        )
        pins = [package for package in lowest if MODE == "lowest" or package.startswith("torch=")]
        (self.home / "pins.txt").write_text("\n".join(pins))
        wanted = f"cortiscope[{','.join(extras)}] @ {self._source(light)}"
        self._pip("install", "-q", f"--constraint={self.home / 'pins.txt'}", wanted)
        self._pip("check")

    def install_alone(self, light=False):
        self._pip("install", "-q", "--no-deps", "--no-compile", self._source(light))

    @property
    def installed(self):
        """The distributions here, by their names in lower case."""
        return {package.name.lower() for package in distributions(path=[str(self._site)])}

    @property
    def cortiscope(self):
        (package,) = distributions(name="cortiscope", path=[str(self._site)])
        return package

    def run(self, *words, folder):
        command = [self.home / "bin" / "cortiscope", *map(str, words)]
        return subprocess.run(
            command, cwd=folder, env=self.variables, capture_output=True, text=True
        )

    @property
    def variables(self):
        kept = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return kept | {"CORTISCOPE_LIBRARY": "library", "MPLBACKEND": "agg"}

    def _source(self, light):
        if MODE != "git":
            return (self.light_wheel if light else self.full_wheel).as_uri()
        # After a name, pip 23 takes no URL that lacks a host.
        clone = ROOT.as_uri().replace("file://", "file://localhost")
        return f"git+{clone}@{_head()}{'#subdirectory=light' if light else ''}"

    def _pip(self, *words):
        command = [sys.executable, "-m", "pip", "--python", self.python, *words]
        done = subprocess.run(command, env=self.variables, capture_output=True, text=True)
        assert not done.returncode, (done.stdout + done.stderr)[-3000:]

    def _share_compiled_code(self):
        """Use the checkout's caches, as numba is slow to compile. They go by a file's time."""
        packages = (self._site / name for name in ("cortiscope", "decoders", "features"))
        for source in [source for package in packages for source in package.rglob("*.py")]:
            original = ROOT / source.relative_to(self._site)
            shutil.copystat(original, source)
            if not (link := source.with_name("__pycache__")).exists():
                (cache := original.with_name("__pycache__")).mkdir(exist_ok=True)
                link.symlink_to(cache)

    def _link(self, package, extras):
        """Link a distribution of this environment, and all that it requires."""
        if (key := (package.name, *sorted(extras))) in self._linked:
            return
        self._linked.add(key)
        if package.name != "cortiscope":
            for top in {Path(*_owned(file)) for file in package.files if file.parts[0] != ".."}:
                if not (link := self._site / top).exists():
                    link.parent.mkdir(exist_ok=True)
                    link.symlink_to(package.locate_file(top))
        for needed in map(Requirement, package.requires or []):
            if not needed.marker or any(
                needed.marker.evaluate({"extra": extra}) for extra in ("", *extras)
            ):
                self._link(distribution(needed.name), needed.extras)


def _owned(file):
    """Several distributions write to these folders, so their parts are linked one by one."""
    return file.parts[: 2 if file.parts[0] in ("hydra_plugins", "__pycache__") else 1]


def _head():
    return subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
