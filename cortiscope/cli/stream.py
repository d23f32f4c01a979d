"""`cortiscope stream`."""

import math
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from cortiscope.cli.options import (
    apply_channel_options,
    check_outputs,
    open_calibration,
    open_recording,
    parse_rename,
    recording_files,
    refuse_options,
    split_commas,
)
from cortiscope.io.channels import parse_unit
from cortiscope.io.outputs import PRIVATE, is_workbook, separator_for, write_atomically, writing
from cortiscope.io.overwriting import EVENTS, MARKERS, PREDICTIONS
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted, listed
from cortiscope.live.blocks import Block, BlockRequest, BlockSource, Replay, StopFlag
from cortiscope.live.outputs import (
    BackgroundWriter,
    EarlierResults,
    MarkerTable,
    OscillationTable,
    PredictionTable,
)
from cortiscope.live.recorder import XdfRecorder
from cortiscope.live.runner import Runner
from cortiscope.live.session import (
    Incidents,
    Listener,
    Session,
    check_amplitudes,
    check_calibration_units,
    print_status,
)
from cortiscope.live.stopping import stopping_on_signals
from cortiscope.predictor.lookup import predictor_files
from cortiscope.predictor.options import PredictorOptions, options_by_predictor
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.recognition import warn_if_trained_on
from cortiscope.predictor.summary import load_predictors
from cortiscope.studies.windower import compile_checks
from features.errors import InputError, collected_warnings, errors_about

if TYPE_CHECKING:
    from cortiscope.live.loop.experiment import Experiment
    from cortiscope.live.peaks import LivePeaks


_OPTIONS_THAT_NEED = {
    "replay": ("speed", "series"),
    "lsl": ("wait",),
    "protocol": ("markers", "report"),
    "peaks": ("band", "preset"),
    "outlet": ("outlet_name",),
    "serve": ("host", "port"),
}
_OUTPUT_LABELS = {
    "out": "Predictions",
    "markers": "Markers",
    "peaks": "Oscillations",
    "record": "Recording",
    "report": "Report",
}


def run(arguments: Namespace) -> None:
    _check_options(arguments)
    for option in _OUTPUT_LABELS:
        typed = getattr(arguments, option)
        setattr(arguments, option, user_path(typed) if typed else None)
    incidents, stop = Incidents(), StopFlag()
    with collected_warnings() as notes, ExitStack() as stack:
        files = predictor_files(arguments.predictors, arguments.library)
        predictors = load_predictors(files)
        calibrate = [open_calibration(path, arguments) for path in arguments.calibrate]
        source: BlockSource | None = _open_replay(arguments)
        inputs = [*calibrate, *([source.recording] if source else [])]
        _check_outputs(arguments, [*files.values(), *recording_files(inputs)])

        # What takes time is done before a live signal begins to pile up.
        options = _predictor_options(predictors, calibrate, arguments)
        calibrated = {
            name: predictors[name]
            .with_threshold(option.threshold)
            .calibrated(option.calibrate, arguments.guess)
            for name, option in options.items()
        }
        if predictors or arguments.protocol or arguments.peaks:
            compile_checks()
        source = source or _connect_lsl(arguments, incidents, stack)
        recording = source.recording
        runners = [
            Runner(name, calibrated[name], recording, arguments.guess) for name in calibrated
        ]
        check_amplitudes(recording, runners)
        if not source.live:
            for predictor in predictors.values():
                predictor.reader.check_usable(recording)
                warn_if_trained_on(predictor.card, predictor.pipeline.channels, recording)
        if arguments.protocol:
            check_calibration_units(recording, calibrate)
        loop = _open_experiment(arguments, recording, predictors, calibrate)
        peaks = _open_peaks(arguments, recording)

        outputs = _Outputs(arguments, source, incidents, stop)
        stack.enter_context(stopping_on_signals(stop))
        with closing(outputs):
            session = Session(
                recording.sfreq,
                runners,
                loop,
                outputs.open_listeners(runners, peaks),
                incidents,
                peaks,
            )
            request = BlockRequest(
                stop, arguments.duration or math.inf, bool(loop or peaks), outputs.record
            )
            size = f"{counted(len(recording.channels), 'channel')} at {recording.sfreq:g} Hz"
            print_status(f"Streaming {recording.name}: {size}. Ctrl-C stops it.")
            with closing(source.blocks(request)) as blocks:
                session.run(blocks, stop)
        incidents.show()
        findings = session.summary_lines(stop.requested)
        troubles = [summary] if (summary := incidents.summary()) else []
        page = None
        if loop and arguments.report:
            from cortiscope.reports.loop.page import loop_report

            page = loop_report(loop, [*notes, *troubles, *incidents.recent()])
        outputs.conclude([*findings, *troubles], page)
        for runner in runners:
            runner.refuse_if_all_faulty()


def _check_options(arguments: Namespace) -> None:
    results = arguments.predictors or arguments.protocol or arguments.peaks
    if not (results or arguments.record or arguments.serve):
        raise InputError(
            "There is nothing to do. Give a predictor, --protocol, --peaks, --record or --serve."
        )
    if not arguments.predictors:
        of_predictors = ("out", "threshold", "library", "guess")
        refuse_options(arguments, of_predictors, "there is no predictor")
        if not arguments.protocol:
            refuse_options(arguments, ["calibrate"], "there is no predictor or --protocol")
    if not results:
        refuse_options(arguments, ["outlet"], "there is no predictor, --protocol or --peaks")
    for needed, options in _OPTIONS_THAT_NEED.items():
        if not getattr(arguments, needed):
            refuse_options(arguments, options, f"there is no --{needed}")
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
    if arguments.record and arguments.record.suffix.lower() != ".xdf":
        raise InputError(f"--record writes XDF, so {arguments.record} must end in .xdf.")
    tables = (arguments.out, arguments.markers, arguments.peaks)
    if any(is_workbook(table) for table in tables if table):
        raise InputError("A workbook cannot be written a row at a time. Write .csv or .tsv.")
    if arguments.record and arguments.record.exists():
        raise InputError(f"{arguments.record} exists, and is never replaced. Give a new name.")
    outputs = [*filter(None, [*tables, arguments.report, arguments.record])]
    inputs = [*inputs, user_path(arguments.protocol or "")]
    check_outputs(outputs, inputs, [PREDICTIONS, MARKERS, EVENTS])


def _open_replay(arguments: Namespace) -> Replay | None:
    if arguments.replay is None:
        return None
    recording = apply_channel_options(open_recording(arguments.replay, arguments), arguments)
    return Replay(recording, 1.0 if arguments.speed is None else arguments.speed)


def _connect_lsl(arguments: Namespace, incidents: Incidents, stack: ExitStack) -> BlockSource:
    from cortiscope.live.lsl.connection import ReadOptions
    from cortiscope.live.lsl.source import LslSource

    options = ReadOptions(
        arguments.sfreq, arguments.unit, parse_rename(arguments), split_commas(arguments.channels)
    )
    source = LslSource(arguments.lsl, options, arguments.wait or 10.0, incidents)
    return stack.enter_context(closing(source))


def _predictor_options(
    predictors: Mapping[str, Predictor], calibrate: Sequence[Recording], arguments: Namespace
) -> dict[str, PredictorOptions]:
    """A calibration that no predictor takes may be meant for the protocol."""
    only_for_protocol = arguments.protocol and all(
        predictor.calibration == "none" for predictor in predictors.values()
    )
    return options_by_predictor(
        predictors, () if only_for_protocol else calibrate, arguments.threshold
    )


def _open_experiment(
    arguments: Namespace,
    recording: Recording,
    predictors: Mapping[str, Predictor],
    calibrate: Sequence[Recording],
) -> "Experiment | None":
    if not arguments.protocol:
        return None
    from cortiscope.live.loop.experiment import Experiment

    return Experiment(arguments.protocol, recording, predictors, calibrate, arguments.encoding)


def _open_peaks(arguments: Namespace, recording: Recording) -> "LivePeaks | None":
    if not arguments.peaks:
        return None
    from cortiscope.live.peaks import LivePeaks

    with errors_about(recording.name):
        channels = split_commas(arguments.channels)
        return LivePeaks(recording, channels, arguments.band, preset=arguments.preset or "default")


class _Outputs:
    """Opens the files, outlets and page that the options ask for, and closes them."""

    def __init__(
        self, arguments: Namespace, source: BlockSource, incidents: Incidents, stop: StopFlag
    ) -> None:
        self._arguments, self._source = arguments, source
        self._incidents, self._stop = incidents, stop
        self._stack = ExitStack()
        self._writers: list[BackgroundWriter] = []
        self._recorder: XdfRecorder | None = None
        self._standard_output_taken = False
        self._earlier = EarlierResults(source.live)

    def open_listeners(
        self, runners: Sequence[Runner], peaks: "LivePeaks | None"
    ) -> list[Listener]:
        """Outlets come first, as they are the most urgent; files last, so a refusal leaves none."""
        arguments, recording = self._arguments, self._source.recording
        listeners = [self._open_outlets(runners)] if arguments.outlet else []
        if arguments.serve:
            listeners.append(self._serve_page(runners))
        if runners:
            separator = separator_for(arguments.out)
            listeners.append(PredictionTable(self._open_writer(arguments.out), runners, separator))
        if arguments.markers or (arguments.protocol and not runners):
            separator = separator_for(arguments.markers, "\t")
            listeners.append(MarkerTable(self._open_writer(arguments.markers), separator))
        if peaks:
            separator = separator_for(arguments.peaks, "\t")
            writer = self._open_writer(arguments.peaks)
            listeners.append(OscillationTable(writer, peaks.columns, separator))
        if arguments.record:
            with writing(path := arguments.record):
                path.resolve().parent.mkdir(parents=True, exist_ok=True)
                path.resolve().touch(PRIVATE, exist_ok=False)
            self._recorder = XdfRecorder(self._open_writer(arguments.record), recording)
            listeners.append(self._stack.enter_context(closing(self._recorder)))
        return listeners

    def record(self, block: Block) -> None:
        if self._recorder:
            self._recorder.add(block)

    def close(self) -> None:
        self._stack.close()
        if sys.exception():
            self._earlier.finish(failed=True)

    def conclude(self, findings: list[str], page: str | None) -> None:
        """Write the report, say what was found and where it is, and raise what has failed."""
        arguments = self._arguments
        failures = [writer.failure for writer in self._writers if writer.failure]
        if page:
            try:
                write_atomically(self._earlier.move_aside(arguments.report), page.encode())
            except InputError as error:
                failures.append(error)
        self._earlier.finish(failed=bool(failures))
        written = {label: getattr(arguments, option) for option, label in _OUTPUT_LABELS.items()}
        lines = [*findings, *(f"{label}: {path}" for label, path in written.items() if path)]
        show = print_status if self._standard_output_taken or failures else print
        show("\n".join(lines))
        if failures:
            raise failures[0]

    def _open_outlets(self, runners: Sequence[Runner]) -> Listener:
        from cortiscope.live.lsl.outlets import Outlets

        name = self._arguments.outlet_name or "cortiscope"
        outlets = Outlets(
            name,
            self._source.recording.sfreq,
            runners,
            bool(self._arguments.protocol),
            bool(self._arguments.peaks),
        )
        print_status(f"LSL outlets: {listed(outlets.names)}")
        return self._stack.enter_context(closing(outlets))

    def _serve_page(self, runners: Sequence[Runner]) -> Listener:
        from cortiscope.web.live_page import LivePage
        from cortiscope.web.server import LocalServer

        page = LivePage(self._source.recording, runners, self._incidents)
        server = LocalServer(page.routes(), self._arguments.host, self._arguments.port)
        self._stack.callback(server.close)
        print_status(f"Live page: {server.url}")
        if self._arguments.protocol:
            print_status(f"For the participant: {server.url}participant")
        return page

    def _open_writer(self, path: Path | None) -> BackgroundWriter:
        self._standard_output_taken |= not path
        place = self._earlier.move_aside(path) if path else None
        self._writers.append(
            BackgroundWriter(place, self._incidents, self._stop, self._source.live)
        )
        return self._stack.enter_context(closing(self._writers[-1]))
