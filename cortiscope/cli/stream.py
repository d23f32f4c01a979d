"""`cortiscope stream`."""

import math
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

from cortiscope.cli.options import check_outputs, items, open_recording, wanted_channels
from cortiscope.library.finding import predictor_files
from cortiscope.live.blocks import Delivery, Source, Stop
from cortiscope.live.checks import check_amplitudes
from cortiscope.live.contract import Loop
from cortiscope.live.incidents import Incidents, tell
from cortiscope.live.listener import Listener
from cortiscope.live.recorder import Recorder
from cortiscope.live.replay import Replay
from cortiscope.live.runner import Runner
from cortiscope.live.session import Session, stopping_on_signals
from cortiscope.live.spool import Spool
from cortiscope.live.tables import MarkerTable, PredictionTable
from cortiscope.notes import collected_warnings
from cortiscope.outputs import write_atomically
from cortiscope.predictor.archive import load
from cortiscope.predictor.predictor import Predictor
from cortiscope.recordings.recording import Recording
from cortiscope.recordings.units import parse_unit
from cortiscope.wording import counted, listed
from features.errors import InputError, warn

_NEEDS = {
    "speed": "replay",
    "wait": "lsl",
    "markers": "protocol",
    "report": "protocol",
    "outlet_name": "outlet",
    "host": "serve",
    "port": "serve",
}


def run(arguments: Namespace) -> None:
    _check_options(arguments)
    incidents, stop, spools = Incidents(), Stop(), list[Spool]()
    with collected_warnings() as notes, ExitStack() as whole:
        files = predictor_files(arguments.predictors, arguments.library)
        predictors = {name: _loaded(name, path) for name, path in files.items()}
        calibrate = [
            _narrowed(open_recording(own, arguments), arguments) for own in arguments.calibrate
        ]
        inputs = [*files.values(), *(file for own in calibrate for file in own.files)]
        source = _source(arguments, inputs, incidents, whole)
        recording = source.recording
        runners = _runners(predictors, recording, calibrate, arguments)
        check_amplitudes(recording, runners)
        loop = _loop(arguments, recording, predictors, calibrate)
        for runner in runners:
            runner.warm_up()

        def spool(path: str | None) -> Spool:
            place = _made_room_for(Path(path), source) if path else None
            spools.append(Spool(place, incidents, stop, source.live))
            outputs.callback(spools[-1].close)
            return spools[-1]

        outputs = ExitStack()
        whole.enter_context(stopping_on_signals(stop))
        with outputs:
            listeners = _on_the_network(arguments, recording, runners, incidents, outputs)
            if runners:
                listeners.append(PredictionTable(spool(arguments.out), runners))
            if arguments.markers or not runners:
                listeners.append(MarkerTable(spool(arguments.markers)))
            recorder = None
            if arguments.record:
                shortest = min((own.pipeline.window for own in predictors.values()), default=0.2)
                listeners.append(recorder := Recorder(spool(arguments.record), recording, shortest))
                outputs.callback(recorder.close)
            session = Session(recording.sfreq, runners, loop, listeners, incidents)
            tap = recorder.add if recorder else lambda _: None
            delivery = Delivery(stop, arguments.duration or math.inf, loop is not None, tap)
            size = f"{counted(len(recording.channels), 'channel')} at {recording.sfreq:g} Hz"
            tell(f"Streaming {recording.name}: {size}. Ctrl-C stops it.")
            with closing(source.blocks(delivery)) as blocks:
                session.run(blocks, stop)
        incidents.show()
        lines = [*_findings(session, runners, loop, stop), incidents.summary()]
        if loop and arguments.report:
            page = loop.report([*notes, *filter(None, lines[-1:]), *incidents.recent()])
            write_atomically(_made_room_for(Path(arguments.report), source), page.encode())
    _conclude(arguments, lines, spools)


def _check_options(arguments: Namespace) -> None:
    if not arguments.predictors and not arguments.protocol:
        raise InputError("There is nothing to run. Give a predictor, or a --protocol.")
    if arguments.out and not arguments.predictors:
        raise InputError("--out is for predictions. Give a predictor, or use --markers.")
    for option, needed in _NEEDS.items():
        if getattr(arguments, option) is not None and not getattr(arguments, needed):
            raise InputError(f"--{option.replace('_', '-')} is only for --{needed}. Leave it out.")
    if arguments.speed is not None and not 0 <= arguments.speed < math.inf:
        raise InputError(f"--speed must be 0 or more, not {arguments.speed:g}.")
    for option in ("wait", "duration", "sfreq"):
        if (value := getattr(arguments, option)) is not None and not value > 0:
            raise InputError(f"--{option} must be above 0, not {value:g}.")
    if arguments.unit is not None:
        parse_unit(arguments.unit)
    if arguments.record and not arguments.record.lower().endswith(".xdf"):
        raise InputError(f"--record writes XDF, so {arguments.record} must end in .xdf.")
    if arguments.record and Path(arguments.record).exists():
        raise InputError(f"{arguments.record} exists, and is never replaced. Give a new name.")


def _loaded(name: str, path: Path) -> Predictor:
    predictor = load(path)
    if predictor.card.simulated:
        warn(f"{name} was trained on simulated data, and says nothing of real people.")
    if flags := predictor.card.flags:
        warn(f"{name} may rely on artefacts ({listed(flags)}). See its training report.")
    return predictor


def _narrowed(recording: Recording, arguments: Namespace) -> Recording:
    wanted = wanted_channels(arguments)
    return recording.pick(recording.derivation(wanted).picks) if wanted else recording


def _source(
    arguments: Namespace, inputs: list[Path], incidents: Incidents, stack: ExitStack
) -> Source:
    """Open the signal, if the outputs would replace nothing that is read."""
    named = (arguments.out, arguments.markers, arguments.report, arguments.record)
    outputs = [Path(own) for own in named if own]
    inputs = [*inputs, Path(arguments.protocol or "")]
    if arguments.replay is not None:
        recording = _narrowed(open_recording(arguments.replay, arguments), arguments)
        check_outputs(outputs, [*inputs, *recording.files])
        return Replay(recording, 1.0 if arguments.speed is None else arguments.speed)
    check_outputs(outputs, inputs)
    from cortiscope.live.lsl.connection import Wanted
    from cortiscope.live.lsl.source import LslSource

    rename = {}
    for pair in items(arguments.rename):
        old, _, new = pair.rpartition("=")
        if not old or not new:
            raise InputError(f"--rename takes OLD=NEW, such as X1=Fp1, and not {pair!r}.")
        rename[old.strip()] = new.strip()
    wanted = Wanted(arguments.sfreq, arguments.unit, rename, wanted_channels(arguments))
    source = LslSource(arguments.lsl, wanted, arguments.wait or 10.0, incidents)
    return stack.enter_context(closing(source))


def _runners(
    predictors: dict[str, Predictor],
    recording: Recording,
    calibrate: Sequence[Recording],
    arguments: Namespace,
) -> list[Runner]:
    """`--calibrate` and `--threshold` go to those that take them. If none does, all refuse."""
    every = predictors.values()
    calibrated = arguments.protocol or any(own.calibration != "none" for own in every)
    spoken = any(own.spotter for own in every)
    if arguments.threshold is not None and not predictors:
        raise InputError("A threshold is for predictors of words. Leave it out.")
    return [
        Runner(
            name,
            own,
            recording,
            () if calibrated and own.calibration == "none" else calibrate,
            None if spoken and not own.spotter else arguments.threshold,
        )
        for name, own in predictors.items()
    ]


def _loop(
    arguments: Namespace,
    recording: Recording,
    predictors: dict[str, Predictor],
    calibrate: Sequence[Recording],
) -> Loop | None:
    if not arguments.protocol:
        return None
    from cortiscope.live.loop.experiment import open_loop

    return open_loop(Path(arguments.protocol), recording, predictors, calibrate)


def _on_the_network(
    arguments: Namespace,
    recording: Recording,
    runners: Sequence[Runner],
    incidents: Incidents,
    stack: ExitStack,
) -> list[Listener]:
    listeners: list[Listener] = []
    if arguments.outlet:
        from cortiscope.live.lsl.outlets import Outlets

        name = arguments.outlet_name or "cortiscope"
        outlets = Outlets(name, recording.sfreq, runners, bool(arguments.protocol))
        listeners.append(stack.enter_context(closing(outlets)))
        tell(f"LSL outlets: {listed(outlets.names)}")
    if arguments.serve:
        from cortiscope.live.page.server import Server
        from cortiscope.live.page.view import View

        listeners.append(view := View(recording, runners, incidents))
        server = stack.enter_context(closing(Server(view, arguments.host, arguments.port)))
        tell(f"Live page: {server.address}")
        if arguments.protocol:
            tell(f"For the participant: {server.address}participant")
    return listeners


def _made_room_for(path: Path, source: Source) -> Path:
    """The results of an earlier live session cannot be made again, so they are moved aside."""
    if source.live and path.is_file() and path.stat().st_size:
        others = (path.with_stem(f"{path.stem}.{number}") for number in count(1))
        aside = next(own for own in others if not own.exists())
        try:
            path.rename(aside)
        except OSError as error:
            raise InputError(f"{path} exists, and cannot be moved. Give a new name.") from error
        warn(f"The earlier {path} is kept as {aside.name}.")
    return path


def _findings(
    session: Session, runners: Sequence[Runner], loop: Loop | None, stop: Stop
) -> list[str]:
    lines = [f"{'Stopped' if stop.asked else 'Ended'} after {session.seconds:.1f} s."]
    for runner in runners:
        if runner.windows:
            lines.append(f"{runner.name}: " * (len(runners) > 1) + runner.summary())
        else:
            window = runner.predictor.pipeline.window
            warn(f"{runner.name} never had the {window:g} s of unbroken signal that it needs.")
    if loop:
        unfinished = "" if loop.finished else ", and did not reach its end"
        lines.append(f"The protocol gave {counted(session.markers, 'marker')}{unfinished}.")
    return lines


def _conclude(arguments: Namespace, lines: list[str], spools: Sequence[Spool]) -> None:
    written = {
        "Predictions": arguments.out,
        "Markers": arguments.markers,
        "Recording": arguments.record,
        "Report": arguments.report,
    }
    lines = [*filter(None, lines), *(f"{what}: {path}" for what, path in written.items() if path)]
    failures = [own.failure for own in spools if own.failure]
    table_elsewhere = arguments.out if arguments.predictors else arguments.markers
    (print if table_elsewhere and not failures else tell)("\n".join(lines))
    if failures:
        raise failures[0]
