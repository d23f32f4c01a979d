import errno
import io
import os
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest

import cortiscope
from cortiscope.live import outputs
from cortiscope.live.blocks import StopFlag
from cortiscope.live.session import Incidents, Session
from tests.helpers import eeg, write_edf
from tests.live_helpers import FIXTURES, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")

REPLAY = ("stream", FIXTURES / "logistic.zip", "--replay", FIXTURES / "simulated.edf", "--speed=99")


@pytest.fixture
def signalled(monkeypatch):
    """Send a signal in the middle of the step that passes 6 s."""

    def arrange(number, step=Session.step):
        def interrupted(session, block):
            if block.onset < 6 <= block.onset + block.samples.shape[1] / 200:
                signal.raise_signal(number)
            step(session, block)

        monkeypatch.setattr(Session, "step", interrupted)

    return arrange


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_stream_and_loses_nothing(cli, signalled, number):
    before = signal.getsignal(number)
    signalled(number)

    done = cli(*REPLAY, "--out=live.csv", "--record=raw.xdf")

    assert done.status == 0
    assert "Stopped after 7.9 s" in done.out
    assert_same("live.csv", pd.read_csv(FIXTURES / "logistic.csv")[:6])
    assert cortiscope.read("raw.xdf").duration == pytest.approx(7.92)
    assert signal.getsignal(number) == before


@pytest.mark.skipif(sys.platform != "linux", reason="needs a terminal that can be closed")
def test_a_closed_terminal_does_not_cost_the_report(cli, monkeypatch, rng, undrawn):
    poor = eeg(rng, 8)
    poor[:, :600] = 0  # This is warned of at the end.
    write_edf("poor.edf", poor, ["Fp1", "Fz", "O1", "O2"])
    Path("p.yaml").write_text("rules: {a: {type: feedback, state: task}}")
    (window, terminal), kept, step = os.openpty(), os.dup(1), Session.step
    os.dup2(terminal, 1)
    for name, number in (("stdout", 1), ("stderr", terminal)):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.FileIO(number, "w", False), "utf-8"))
        getattr(sys, name).reconfigure(write_through=True)

    def hung_up(session, block):
        if block.onset <= 6 < block.onset + block.samples.shape[1] / 256:
            os.close(window)
            signal.raise_signal(signal.SIGHUP)
        step(session, block)

    monkeypatch.setattr(Session, "step", hung_up)
    words = ("--replay=poor.edf", "--speed=0", "--protocol=p.yaml", "--report=r.html")
    handler = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests may run under nohup.
    try:
        done = cli(*REPLAY[:2], *words, "--out=live.csv")
    finally:
        signal.signal(signal.SIGHUP, handler)
        monkeypatch.setattr(sys, "stderr", sys.__stderr__)
        os.dup2(kept, 1)
        os.close(kept)
        os.close(terminal)

    assert done.status == 0
    assert "have no prediction" in Path("r.html").read_text()


def test_a_full_disk_ends_one_output_on_a_whole_row_and_not_the_others(cli, monkeypatch):
    class Small(io.FileIO):
        def write(self, content):
            if self.name.endswith("csv") and self.tell() >= 300:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(content[:7] if self.name.endswith("csv") else content)

    monkeypatch.setattr(outputs, "_open_unbuffered", lambda path: Small(str(path), "w"))
    monkeypatch.setattr(outputs, "_BATCH_BYTES", 1)

    done = cli(*REPLAY, "--out=live.csv", "--record=raw.xdf")

    assert done.status == 2
    assert "error: live.csv cannot be written any further: No space left" in done.err
    kept = pd.read_csv("live.csv")
    assert_same(kept, pd.read_csv(FIXTURES / "logistic.csv")[: len(kept)])
    assert cortiscope.read("raw.xdf").duration == 16


@pytest.fixture
def pipe(monkeypatch):
    reader, writer = os.pipe()
    with os.fdopen(reader, "rb") as reading, os.fdopen(writer, "wb", 0) as writing:
        monkeypatch.setattr(outputs, "_open_unbuffered", lambda _: writing)
        monkeypatch.setattr(outputs, "_SLOW_SECONDS", -1)
        monkeypatch.setattr(outputs, "_GIVE_UP_SECONDS", 0.1)
        yield reading


def test_a_reader_that_takes_nothing_holds_up_no_live_stream_and_later_gets_all(pipe):
    incidents, pieces = Incidents(), [bytes([number]) * 50_000 for number in range(50)]
    output = outputs.BackgroundWriter(None, incidents, StopFlag(), live=True)

    for piece in pieces:
        output.write(piece)

    assert "Standard output is not keeping up" in incidents.recent()[0]
    assert pipe.read(2_500_000) == b"".join(pieces)
    output.close()
    assert output.failure is None


def test_after_ctrl_c_such_a_reader_is_not_waited_for(pipe):
    output = outputs.BackgroundWriter(None, Incidents(), StopFlag(requested=True), live=True)
    output.write(bytes(500_000))

    output.close()

    assert "nothing reads it" in str(output.failure)
    pipe.read(500_000)


def test_a_flood_of_incidents_is_counted_but_not_printed(capsys):
    incidents = Incidents()
    for number in range(1000):
        incidents.add("gap", f"Gap {number}.")
        incidents.show()

    assert capsys.readouterr().err.count("\n") == 5
    assert incidents.summary() == "The stream had 1,000 gaps."
    assert incidents.recent()[-1] == "Gap 999."
