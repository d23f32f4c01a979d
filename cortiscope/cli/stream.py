"""`cortiscope stream`."""

import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from cortiscope.cli.earlier_outputs import MARKERS, PREDICTIONS
from cortiscope.cli.options import (
    check_outputs,
    narrowed,
    open_calibration,
    open_recording,
    renaming,
    wanted_channels,
)
from cortiscope.cli.stream_results import Results
from cortiscope.io.channels import parse_unit
from cortiscope.io.outputs import is_workbook
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Recording, without_bad_marks
from cortiscope.io.wording import counted
from cortiscope.live.blocks import Delivery, Source, Stop
from cortiscope.live.checks import check_amplitudes, check_calibration_units
from cortiscope.live.contract import Loop
from cortiscope.live.incidents import Incidents, tell
from cortiscope.live.replay import Replay
from cortiscope.live.runner import Runner, warm_up
from cortiscope.live.session import Session, stopping_on_signals
from cortiscope.predictor.finding import predictor_files
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.several import Share, dealt, loaded
from cortiscope.studies import excursions
from features.errors import InputError, collected_warnings, warn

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
    incidents, stop = Incidents(), Stop()
    with collected_warnings() as notes, ExitStack() as stack:
        files = predictor_files(arguments.predictors, arguments.library)
        predictors = loaded(files)
        calibrate = [open_calibration(path, arguments) for path in arguments.calibrate]
        if arguments.use_bad_channels:
            calibrate = [without_bad_marks(recording) for recording in calibrate]
        source: Source | None = _replay(arguments)
        read_from = [*calibrate, *([source.recording] if source else [])]
        _check_outputs(arguments, [*files.values(), *(f for own in read_from for f in own.files)])

        # What takes time is done before a live signal begins to pile up.
        shares = _shares(predictors, calibrate, arguments)
        centres = {name: own._centre(shares[name].calibrate) for name, own in predictors.items()}
        for name, own in predictors.items():
            own._spotter(shares[name].threshold)
            warm_up(own)
        if predictors or arguments.protocol:
            excursions.warm_up()
        source = source or _connected(arguments, incidents, stack)
        recording = source.recording
        runners = [
            Runner(name, own, recording, centres[name], shares[name].threshold)
            for name, own in predictors.items()
        ]
        check_amplitudes(recording, runners)
        if not source.live:
            for predictor in predictors.values():
                predictor.check_usable(recording)
        if arguments.protocol:
            check_calibration_units(recording, calibrate)
        loop = _loop(arguments, recording, predictors, calibrate)

        results = Results(arguments, source, incidents, stop)
        stack.enter_context(stopping_on_signals(stop))
        with closing(results):
            session = Session(recording.sfreq, runners, loop, results.opened(runners), incidents)
            delivery = Delivery(stop, arguments.duration or math.inf, bool(loop), results.record)
            size = f"{counted(len(recording.channels), 'channel')} at {recording.sfreq:g} Hz"
            tell(f"Streaming {recording.name}: {size}. Ctrl-C stops it.")
            with closing(source.blocks(delivery)) as blocks:
                session.run(blocks, stop)
        incidents.show()
        findings = _findings(session, runners, loop, stop)
        troubles = [summary] if (summary := incidents.summary()) else []
        told = [*notes, *troubles, *incidents.recent()]
        page = loop.report(told) if loop and arguments.report else None
        results.conclude([*findings, *troubles], page)
        for runner in runners:
            runner.refuse_if_all_faulty()


def _check_options(arguments: Namespace) -> None:
    if not (arguments.predictors or arguments.protocol or arguments.record or arguments.serve):
        raise InputError(
            "There is nothing to do. Give a predictor, --protocol, --record or --serve."
        )
    for option in ("out", "threshold"):
        if getattr(arguments, option) is not None and not arguments.predictors:
            raise InputError(f"--{option} is for predictors. Give one, or leave it out.")
    for option in ("outlet", "calibrate"):
        if getattr(arguments, option) and not (arguments.predictors or arguments.protocol):
            raise InputError(f"--{option} needs a predictor or a --protocol. Leave it out.")
    for option, needed in _NEEDS.items():
        if getattr(arguments, option) is not None and not getattr(arguments, needed):
            raise InputError(f"--{option.replace('_', '-')} is only for --{needed}. Leave it out.")
    if arguments.speed is not None and not 0 <= arguments.speed < math.inf:
        raise InputError(f"--speed must be 0 or more, not {arguments.speed:g}.")
    for option in ("wait", "duration"):
        if (value := getattr(arguments, option)) is not None and not value > 0:
            raise InputError(f"--{option} must be above 0, not {value:g}.")
    if arguments.sfreq is not None and not 1 <= arguments.sfreq <= 1e6:
        raise InputError(f"--sfreq must lie between 1 Hz and 1 MHz, not {arguments.sfreq:g}.")
    if arguments.unit is not None:
        parse_unit(arguments.unit)


def _check_outputs(arguments: Namespace, inputs: list[Path]) -> None:
    if arguments.record and not arguments.record.lower().endswith(".xdf"):
        raise InputError(f"--record writes XDF, so {arguments.record} must end in .xdf.")
    if any(is_workbook(Path(own)) for own in (arguments.out, arguments.markers) if own):
        raise InputError("A workbook cannot be written a row at a time. Write .csv or .tsv.")
    if arguments.record and user_path(arguments.record).exists():
        raise InputError(f"{arguments.record} exists, and is never replaced. Give a new name.")
    named = (arguments.out, arguments.markers, arguments.report, arguments.record)
    inputs = [*inputs, Path(arguments.protocol or "")]
    check_outputs([Path(name) for name in named if name], inputs, [PREDICTIONS, MARKERS])


def _replay(arguments: Namespace) -> Replay | None:
    if arguments.replay is None:
        return None
    recording = narrowed(open_recording(arguments.replay, arguments), arguments)
    if arguments.use_bad_channels:
        recording = without_bad_marks(recording)
    return Replay(recording, 1.0 if arguments.speed is None else arguments.speed)


def _connected(arguments: Namespace, incidents: Incidents, stack: ExitStack) -> Source:
    from cortiscope.live.lsl.connection import Wanted
    from cortiscope.live.lsl.source import LslSource

    wanted = Wanted(
        arguments.sfreq, arguments.unit, renaming(arguments), wanted_channels(arguments)
    )
    source = LslSource(arguments.lsl, wanted, arguments.wait or 10.0, incidents)
    return stack.enter_context(closing(source))


def _shares(
    predictors: Mapping[str, Predictor], calibrate: Sequence[Recording], arguments: Namespace
) -> dict[str, Share]:
    """A calibration that no predictor takes may be meant for the protocol."""
    spare = arguments.protocol and all(own.calibration == "none" for own in predictors.values())
    return dealt(predictors, () if spare else calibrate, arguments.threshold)


def _loop(
    arguments: Namespace,
    recording: Recording,
    predictors: Mapping[str, Predictor],
    calibrate: Sequence[Recording],
) -> Loop | None:
    if not arguments.protocol:
        return None
    from cortiscope.live.loop.experiment import open_loop

    return open_loop(arguments.protocol, recording, predictors, calibrate)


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
        over = loop.finished or math.isinf(loop.feedback.remaining)
        unfinished = "" if over else " It did not reach its end."
        lines.append(f"The protocol's rules gave {counted(session.markers, 'marker')}.{unfinished}")
    return lines
