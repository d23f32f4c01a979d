"""Every command and Python block of the manual, run from an install outside the checkout."""

import json
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from cortiscope.cli.arguments import command_line
from docs.generator.commands import parsers
from tests.installed.environments import EXTRAS, MODE, ROOT
from tests.installed.manual import PAGES, shortened, steps_of
from tests.installed.stand_ins import write_stand_ins
from tests.live_helpers import only_loopback

FIRST_RUN = ["train", "data.path=study.csv", "out=runs/first"]


@pytest.fixture(scope="module")
def installed(new_environment):
    environment = new_environment()
    environment.install(*EXTRAS)
    return environment


@pytest.fixture(scope="module")
def isolated(installed):
    """Whether there is only loopback from here on, without which LSL is not to be used."""
    with ExitStack() as stack:
        try:
            stack.enter_context(only_loopback())
        except pytest.skip.Exception:
            yield False
        else:
            yield True


@pytest.fixture(scope="module")
def follow(installed, isolated):
    script = Path(__file__).with_name("follower.py")
    command = [installed.python, "-P", script]
    if MODE == "linked":
        command.append("--quick")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        command, cwd=installed.home, env=installed.variables, **pipes
    ) as follower:

        def steps_in(folder, steps):
            steps = [
                {"words": shortened(step["words"])} if "words" in step else step for step in steps
            ]
            print(json.dumps([str(folder), steps]), file=follower.stdin, flush=True)
            if fault := json.loads(follower.stdout.readline()):
                pytest.fail(fault, pytrace=False)

        yield steps_in


@pytest.fixture(scope="module")
def stand_ins(follow, tmp_path_factory):
    write_stand_ins(folder := tmp_path_factory.mktemp("stand-ins"))
    follow(folder, [{"words": FIRST_RUN}])
    return folder


@contextmanager
def amplifier(folder):
    command = [sys.executable, "-m", "tests.installed.amplifier", folder / "new.edf"]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE):
        yield


@pytest.mark.parametrize("page", [*filter(steps_of, PAGES)], ids=lambda page: page.stem)
def test_a_page_can_be_followed(follow, isolated, stand_ins, tmp_path, page):
    folder = shutil.copytree(stand_ins, tmp_path / "desk")
    steps = [step for step in steps_of(page) if isolated or not _uses_lsl(step)]

    with ExitStack() as stack:
        if any(map(_uses_lsl, steps)):
            stack.enter_context(amplifier(folder))
        follow(folder, steps)


def _uses_lsl(step):
    return bool({"--lsl", "--outlet"} & {*step.get("words", ())})


def test_submitit_has_what_the_launcher_of_slurm_calls(follow, tmp_path):
    """The manual's command for Slurm only lists its settings here, and so never reaches these."""
    code = """
import submitit
with submitit.helpers.clean_env(["CUDA_VISIBLE_DEVICES"]):
    submitit.AutoExecutor("logs", "local")
"""
    follow(tmp_path, [{"code": code}])


def test_the_manual_shows_every_command_experiment_and_model():
    shown = [" ".join(step.get("words", ())) for page in PAGES for step in steps_of(page)]

    for command, _ in parsers(command_line()):
        assert any(line.startswith(command) for line in shown), command
    settings = {f"experiment={path.stem}" for path in (ROOT / "conf/experiment").glob("*.yaml")}
    settings |= {"model=envelope", "model=epilepsy"}  # The others are the experiments' own.
    assert settings <= {word for line in shown for word in line.split()}
