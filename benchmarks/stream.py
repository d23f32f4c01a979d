"""The work for each update of a 64-channel stream, memory over an hour, and the delay over LSL.

An update is all that `cortiscope stream --record --serve` does between two predictions, with the
samples in blocks of 16 ms. Training is cut short, which does not change a model's cost.
"""

import math
import os
import shutil
import socket
import subprocess
import sys
import time
import warnings

import mne
import numpy as np
from common import CORTISCOPE, dataset, measured, run_parts

import cortiscope
from cortiscope.io.samples import from_array
from cortiscope.live.blocks import BlockRequest, Replay, StopFlag
from cortiscope.live.lsl.connection import pylsl
from cortiscope.live.outputs import BackgroundWriter, PredictionTable
from cortiscope.live.recorder import XdfRecorder
from cortiscope.live.runner import Runner
from cortiscope.live.session import Incidents, Session
from cortiscope.studies.simulate.signals import background
from cortiscope.web.live_page import LivePage

UPDATES = 300
MAX_SECONDS = 20
INSIDE = "CORTISCOPE_BENCHMARK_NAMESPACE"
QUICK = ("split.folds=2", "shuffles=0", "tracking=none")
MODELS = {
    "baf": ["model=baf"],
    "envelope": ["model=envelope", "trainer.max_epochs=0"],
    "peaks": ["model=oscillations"],
    "cyclic": ["model=oscillations", "model.detector=cyclic"],
    "epilepsy": ["model=epilepsy"],
    "kinematics": ["experiment=kinematics", "trainer.max_epochs=0"],
    "words": ["experiment=words", "data.contacts=64", "data.words=2", "data.repetitions=10"],
}


def train_predictor(folder, name):
    """Classes are eyes open and closed in eegmmidb. The target and the words are simulated."""
    manifest = folder / f"{name}.csv"
    source = ["data=manifest", f"data.path={manifest}"]
    if name == "words":
        source = ["trainer.max_epochs=1"]
    elif name == "kinematics":
        signal = 15 * background(np.random.default_rng(0), (65, 40_000), 1000, slope=1.0)
        np.save(folder / "grid.npy", signal)
        manifest.write_text("path,subject,target,sfreq,unit\ngrid.npy,A,65,1000,uV\n")
    else:
        rows = [
            f"{dataset('eegmmidb')}/S00{person}R0{run}.edf,{person},{label},30"
            for person in (1, 2)
            for run, label in ((1, "open"), (2, "closed"))
        ]
        manifest.write_text("\n".join(["path,subject,label,stop", *rows]))
    measured(CORTISCOPE, "train", *MODELS[name], *QUICK, *source, f"out={folder / name}")
    return folder / name / "predictor.zip"


def signal_for(predictor, sfreq, seconds):
    """Real EEG, brought to this rate and repeated, under the names of the predictor's channels."""
    raw = mne.io.read_raw_edf(dataset("eegmmidb") / "S001R02.edf", preload=True, verbose="error")
    signal = 1e6 * raw.crop(0, 60).resample(sfreq, verbose="error").get_data()
    signal = np.tile(signal, math.ceil(seconds / 60))[:, : round(seconds * sfreq)]
    return from_array("EEG", signal, sfreq, predictor.pipeline.channels)


def update_times(folder, predictor, sfreq):
    recording = signal_for(predictor, sfreq, 5 + UPDATES * predictor.pipeline.hop)
    runner = Runner("p", predictor, recording)
    incidents = Incidents()
    stop = StopFlag()
    table, raw = (
        BackgroundWriter(folder / name, incidents, stop, True) for name in ("live.csv", "raw.xdf")
    )
    recorder = XdfRecorder(raw, recording)
    listeners = [
        PredictionTable(table, [runner]),
        recorder,
        LivePage(recording, [runner], incidents),
    ]
    session = Session(sfreq, [runner], None, listeners, incidents)
    times = []
    began = 0.0
    for block in Replay(recording, 0).blocks(BlockRequest(stop, math.inf, True, recorder.add)):
        session.step(block)
        if runner.windows > len(times):
            times.append(time.perf_counter() - began)
            if sum(times[1:]) > MAX_SECONDS:
                break
            began = time.perf_counter()
    table.close()
    raw.close()
    return np.array(times[1:])


def work(folder, _):
    print("Model | Rate | Hop | Updates | Median | 99th percentile | Share of the hop")
    for name in MODELS:
        predictor = cortiscope.load(train_predictor(folder, name))
        for sfreq in (1000, 2048) if name in ("kinematics", "words") else (1000,):
            times, hop = update_times(folder, predictor, sfreq), predictor.pipeline.hop
            median, worst = np.percentile(times, [50, 99])
            cells = [len(times), *(f"{1000 * seconds:.1f} ms" for seconds in (median, worst))]
            print(name, f"{sfreq} Hz", f"{hop:g} s", *cells, f"{worst / hop:.1%}", sep=" | ")


def memory(folder, _):
    print("Minutes replayed | Peak memory")
    path, hour = train_predictor(folder, "baf"), folder / "hour.npy"
    recording = signal_for(cortiscope.load(path), 250, 60)
    frames = np.lib.format.open_memmap(hour, "w+", "f4", (64, 250 * 3600), fortran_order=True)
    for minute in np.split(frames, 60, axis=1):
        minute[:] = recording.get_data()
    frames.flush()
    names = [f"{row}={name}" for row, name in enumerate(recording.channel_names, 1)]
    replay = ["--replay", hour, "--sfreq=250", "--unit=uV", "--rename", *names]
    for minutes in (15, 60):
        results = ["--serve", "--out", folder / "live.csv", "--record", folder / f"{minutes}.xdf"]
        command = ["stream", path, *replay, "--speed=100", f"--duration={60 * minutes}", *results]
        # A child inherits its parent's peak, so the one that is measured is a small one's child.
        script = "import sys; from common import measured; print(measured(*sys.argv[1:])[1])"
        peak = subprocess.check_output(
            [sys.executable, "-c", script, CORTISCOPE, *command], cwd=sys.path[0]
        )
        print(minutes, f"{1000 * float(peak):.0f} MB", sep=" | ")
        (folder / f"{minutes}.xdf").unlink()


def delay(folder, _):
    """From pushing a window's last sample to pulling its prediction, at 1 kHz in packets of 10."""
    if not (shutil.which("unshare") and shutil.which("ip")):
        print("The delay is not measured: it needs unshare and ip, to keep LSL off the network.")
        return
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        if os.environ.get(INSIDE):
            sys.exit("The new network namespace has more than loopback, so LSL is not used.")
        again = ["unshare", "-rn", sys.executable, __file__, "--only", "delay"]
        subprocess.run(again, check=True, env=os.environ | {INSIDE: "1"})
        return
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    path, lsl = train_predictor(folder, "kinematics"), pylsl()
    recording = signal_for(cortiscope.load(path), 1000, 45)
    info = lsl.StreamInfo("amplifier", "EEG", 64, 1000, "float32", "simulated")
    info.set_channel_labels(recording.channel_names)
    outlet = lsl.StreamOutlet(info)
    delays = []
    command = [CORTISCOPE, "stream", path, "--lsl=amplifier", "--outlet"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        resolver = lsl.ContinuousResolver("name", "cortiscope")
        inlet = None
        began = lsl.local_clock()
        for number, packet in enumerate(np.split(recording.get_data().T, 4500)):
            due = began + number / 100
            if inlet is None and (streams := resolver.results()):
                inlet = lsl.StreamInlet(streams[0])
            while (left := due - lsl.local_clock()) > 0:
                if inlet is None:
                    time.sleep(left)
                elif stamp := inlet.pull_sample(left)[1]:
                    delays.append(lsl.local_clock() - stamp + 0.001)
            outlet.push_chunk(packet, due)
        process.terminate()
    median, worst = 1000 * np.percentile(delays[-UPDATES:], [50, 99])
    print(f"Delay over LSL: median {median:.1f} ms, 99th percentile {worst:.1f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cortiscope.InputWarning)
    run_parts(__doc__, work, memory, delay)
