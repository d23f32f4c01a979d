"""The routes that choose and run a predictor or a detector, and keep the results.

What is slow to import is imported by the route that needs it, so the first traces do not wait.
"""

import threading
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from starlette.responses import Response
from starlette.routing import Route

from cortiscope.io.recording import Recording, without_bad_marks
from cortiscope.io.wording import listed
from cortiscope.web.viewer.analysis import Analysis
from cortiscope.web.viewer.endpoints import Call, get, post
from cortiscope.web.viewer.kept import KeptAnalyses
from cortiscope.web.viewer.reading import OPTION_TITLES, EventAnswers, asking_about_events
from cortiscope.web.viewer.workspace import Opened, Workspace
from features.errors import InputError, Note, collected_warnings, warn

if TYPE_CHECKING:
    from cortiscope.predictor.lookup import PredictorName
    from cortiscope.web.viewer.detectors import GivenStages

_making_download = threading.Lock()
"""Neither matplotlib nor a detector's file of events can serve two threads at once."""


def routes(workspace: Workspace) -> list[Route]:
    base = "/api/recordings/{id}"
    return [
        get("/api/predictors", partial(_library, workspace)),
        get(f"{base}/card", partial(_card, workspace)),
        post(f"{base}/predict", partial(_start_predictor, workspace)),
        get(f"{base}/detectors", partial(_detectors, workspace)),
        post(f"{base}/detect", partial(_start_detector, workspace)),
        get(f"{base}/analyses", partial(_analyses, workspace)),
        post(f"{base}/analyses/{{analysis}}/remove", partial(_remove, workspace)),
        get(f"{base}/analyses/{{analysis}}/download", partial(_download, workspace)),
    ]


def _library(workspace: Workspace, call: Call) -> dict[str, Any]:
    """List the newest version of each predictor, and of each that is adapted to a person."""
    from cortiscope.predictor.library import Library, LibraryEntry

    entries: list[LibraryEntry] = []
    with collected_warnings() as problems:
        try:
            library = Library(workspace.launch.library)
            for name in library.names():
                entries += {entry.person: entry for entry in library.entries(name)}.values()
        except InputError as error:
            problems.append(str(error))
    rows = [{"name": str(one), "purpose": one.purpose, "person": one.person} for one in entries]
    return {"library": rows, "problems": problems}


def _predictor_file(workspace: Workspace, call: Call) -> "tuple[PredictorName, Path]":
    """The `source` of a request's `predictor` is the `library`, a `file` or the `launch`."""
    from cortiscope.predictor import library, lookup

    source, launch = call.text("source"), workspace.launch
    if source == "library":
        entry = library.find(library.Library(launch.library), call.text("predictor"))
        name, file = entry.name, library.verified_path(entry)
    elif source == "launch" and launch.predictor:
        ((name, file),) = lookup.predictor_files([launch.predictor], launch.library).items()
    else:
        chosen = workspace.folders.resolve(call.text("predictor"))
        file = workspace.folders.resolve(str(lookup.predictor_path(chosen)))
        name = str(file)
    if not file.is_file():
        raise InputError(
            f"{file} is not a predictor. Choose the predictor.zip that training wrote."
        )
    return lookup.predictor_name(name, file), file


def _card(workspace: Workspace, call: Call) -> dict[str, Any]:
    from cortiscope.predictor.archive import load
    from cortiscope.web.viewer.channel_suggestions import missing_channels, spare_channels
    from cortiscope.web.viewer.predictor_questions import wanted_channels
    from cortiscope.web.viewer.predictors import plain_card

    recording = workspace.opened(call.text("id")).recording
    name, file = _predictor_file(workspace, call)
    wanted = wanted_channels(predictor := load(file, try_out=False))
    missing, spare = missing_channels(recording, wanted), spare_channels(recording, wanted)
    fit = {"missing": listed(missing, 8), "canRename": bool(missing and spare)}
    return name._asdict() | plain_card(predictor) | fit


def _start_predictor(workspace: Workspace, call: Call) -> dict[str, Any]:
    opened = workspace.opened(call.text("id"))
    if unit := call.text("trueUnit", ""):
        opened = workspace.open(opened.path, {**opened.options, "unit": unit})
    name, file = _predictor_file(workspace, call)
    analyse = partial(_predict, workspace, opened, call, name, file)
    return workspace.part(KeptAnalyses).start(opened, name.name, analyse).describe()


def _predict(
    workspace: Workspace, opened: Opened, call: Call, name: "PredictorName", file: Path
) -> Analysis:
    from cortiscope.predictor.archive import load
    from cortiscope.web.viewer import predictor_questions as questions
    from cortiscope.web.viewer.predictors import PredictOptions, predict

    predictor = load(file)
    values = call.values
    names = {new: str(old) for new, old in _mapping(call, "rename").items() if old}
    use_bad_channels = values.get("useBadChannels")
    if values.get("matchChannels") and "rename" not in values:
        raise questions.rename_question(predictor, opened.recording, {})
    recording = questions.fitting_recording(predictor, opened.recording, names, use_bad_channels)
    paths = [path for path, is_ticked in _mapping(call, "calibrate").items() if is_ticked]
    paths += [str(path) for path in _mapping(call, "calibrateFiles").values() if path]
    if predictor.calibration != "none" and not paths:
        raise questions.calibration_question(predictor, opened.path, workspace.folders.holds)
    others = [_open_alike(workspace, opened, path, call) for path in paths]
    others = list(dict.fromkeys(others))

    def as_analysed(other: Recording) -> Recording:
        other = other.renamed(opened.options.get("rename") or {}, missing_ok=True)
        other = other.renamed({old: new for new, old in names.items()}, missing_ok=True)
        return without_bad_marks(other) if use_bad_channels else other

    options = PredictOptions(
        [recording if other is opened else as_analysed(other.recording) for other in others],
        call.optional_number("threshold"),
        bool(values.get("guess")),
        bool(values.get("hindsight")),
    )
    pairs = listed((f"{old} as {new}" for new, old in names.items()), 8)
    settings = {
        f"Version: {name.version}": True,
        f"Read {pairs}": names,
        f"Calibrated on {listed(other.path.name for other in others)}": others,
        "With the channels that are marked bad": use_bad_channels,
        "With guesses for unfamiliar signal": options.guess,
        f"Threshold: {options.threshold}": options.threshold is not None,
    }
    of_files = [note for one in (opened, *others) for note in one.warnings]
    return predict(
        predictor,
        name,
        recording,
        options,
        of_files,
        settings=[line for line, applies in settings.items() if applies],
        other_bytes=file.stat().st_size,
    )


def _open_alike(workspace: Workspace, opened: Opened, path: str, call: Call) -> Opened:
    """Open a file to calibrate on as `opened` was, or as the page has answered about that file."""
    if workspace.folders.resolve(path) == opened.path:
        return opened
    options = {key: call.values.get(key) or opened.options.get(key) for key in OPTION_TITLES}
    return workspace.open(path, options)


def _detectors(workspace: Workspace, call: Call) -> dict[str, Any]:
    from cortiscope.io.hypnograms import annotated_hypnogram
    from cortiscope.web.viewer.detectors import detector_choices

    recording = workspace.opened(call.text("id")).recording
    return {
        "detectors": detector_choices(recording),
        "brainChannels": [recording.channels[row].name for row in recording.brain_channels()],
        "hasStages": annotated_hypnogram(recording) is not None,
    }


def _start_detector(workspace: Workspace, call: Call) -> dict[str, Any]:
    from cortiscope.detection.detectors import settings_for
    from cortiscope.web.viewer.detectors import WORDINGS, run_detector

    opened = workspace.opened(call.text("id"))
    low, high = (call.optional_number(end) for end in ("low", "high"))
    if (low is None) != (high is None):
        raise InputError("A band needs both of its ends. Fill in both, or neither.")
    settings = settings_for(
        call.text("kind"),
        channels=_texts(call, "channels"),
        montage=call.text("montage", "recorded"),
        stages=_texts(call, "stages"),
        band=None if low is None else [low, high],
        threshold=call.optional_number("threshold"),
    )

    def analyse() -> Analysis:
        with collected_warnings() as notes:
            stages = _given_stages(workspace, opened, call)
        of_files = [*opened.warnings, *notes]
        return run_detector(opened.recording, settings, stages, of_files)

    title = WORDINGS[settings.kind].title
    return workspace.part(KeptAnalyses).start(opened, title, analyse).describe()


def _given_stages(workspace: Workspace, opened: Opened, call: Call) -> "GivenStages | None":
    """The request's `hypnogram` is `annotations`, `file` or the id of an analysis."""
    from cortiscope.io.hypnograms import ANNOTATIONS, hypnogram_for
    from cortiscope.web.viewer.detectors import GivenStages

    recording = opened.recording
    if not (source := call.text("hypnogram", "")):
        return None
    if source == ANNOTATIONS:
        return GivenStages(hypnogram_for(ANNOTATIONS, recording), "the recording's annotations")
    if source == "file":
        path = workspace.folders.resolve(call.text("hypnogramFile"))
        answers = EventAnswers.of(call, opened.options.get("encoding"))
        with asking_about_events(path):
            return GivenStages(hypnogram_for(path, recording, **answers._asdict()), path.name)
    analysis = opened.analysis(source)
    if analysis.kind != "stages" or analysis.hypnogram is None:
        raise InputError(f"{analysis.title} gives no sleep stages. Choose another hypnogram.")
    if any(Note.of(note).gravity == "grave" for note in analysis.warnings):
        warn(f"The stages are predicted by {analysis.title}, whose result has grave warnings.")
    hypnogram = analysis.hypnogram.between(0.0, recording.duration)
    return GivenStages(hypnogram, f"predicted by {analysis.title}", is_scored=False)


def _analyses(workspace: Workspace, call: Call) -> dict[str, Any]:
    opened = workspace.opened(call.text("id"))
    # A job that ends between these two lines is listed twice, and so is not lost.
    running = [job.describe() for job in workspace.part(KeptAnalyses).running(opened)]
    return {"running": running, "analyses": [one.summary() for one in opened.analyses.values()]}


def _remove(workspace: Workspace, call: Call) -> dict[str, Any]:
    workspace.part(KeptAnalyses).remove(workspace.opened(call.text("id")), call.text("analysis"))
    return _analyses(workspace, call)


def _download(workspace: Workspace, call: Call) -> Response:
    analysis = workspace.opened(call.text("id")).analysis(call.text("analysis"))
    if (download := analysis.downloads.get(call.text("name"))) is None:
        raise InputError(f"{analysis.title} has no such file.")
    with _making_download:
        content = download.content()
    headers = {"Content-Disposition": "attachment"}
    return Response(content, headers=headers, media_type="application/octet-stream")


def _texts(call: Call, name: str) -> Sequence[str]:
    texts = call.values.get(name) or []
    if not (isinstance(texts, list) and all(isinstance(text, str) for text in texts)):
        raise InputError(f"The request's {name} must be a list of names.")
    return tuple(texts)


def _mapping(call: Call, name: str) -> Mapping[str, Any]:
    if not isinstance(mapping := call.values.get(name) or {}, dict):
        raise InputError(f"The request's {name} must be a JSON object.")
    return mapping
