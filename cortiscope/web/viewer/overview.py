"""The routes of the overview and of a window's explanation.

The page asks for a heat map again and again until it is whole, and each request reads a little
further. So the work waits while pages are turned, and stops when no page shows the recording.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from starlette.routing import Route

from cortiscope.web.viewer import endpoints
from cortiscope.web.viewer.analysis import Analysis
from cortiscope.web.viewer.endpoints import Call
from cortiscope.web.viewer.workspace import Opened, Workspace, keep_recent
from features.errors import InputError, check_choice

if TYPE_CHECKING:
    from cortiscope.web.viewer.heat_maps import HeatMap

_FILL_SECONDS = 0.06
_MAX_KEPT = 8
_MAX_COLUMNS = 8000


def _recent(workspace: Workspace) -> dict[str, Any]:
    """Make the store of the heat maps and explainers that were last used."""
    return {}


def routes(workspace: Workspace) -> list[Route]:
    handlers = {"heat-map": _heat_map, "course": _course, "explanation": _explanation}
    return [
        endpoints.get(f"/api/recordings/{{id}}/{name}", partial(handler, workspace))
        for name, handler in handlers.items()
    ]


def _heat_map(workspace: Workspace, call: Call) -> dict[str, Any]:
    from cortiscope.web.viewer import heat_maps

    opened, analysis = _asked(workspace, call)
    kind, channel = call.text("kind", "spectrogram"), call.text("channel", "")
    check_choice("kind", kind, ("spectrogram", "bafs"))
    source, channels = opened.id, opened.recording.channel_names
    build = heat_maps.recording_bafs if kind == "bafs" else heat_maps.spectrogram
    make: Callable[[str], HeatMap] = partial(build, opened.recording)
    if kind == "bafs" and analysis and heat_maps.projection_of(predictor := analysis.predictor):
        assert predictor
        source, channels = analysis.id, predictor.pipeline.inputs
        make = partial(heat_maps.predictor_bafs, predictor, analysis.recording)
    channel = channel if channel in channels else ""
    recent = workspace.part(_recent)
    key = f"{source} {kind} {channel}"
    heat_map: HeatMap = keep_recent(recent, key, recent.get(key) or make(channel), _MAX_KEPT)
    try:
        heat_map.fill(_FILL_SECONDS)
    except Exception:
        recent.pop(key, None)  # It would otherwise pass for whole.
        raise
    return heat_map.describe() | {"channel": channel, "channels": channels}


def _course(workspace: Workspace, call: Call) -> dict[str, Any]:
    from cortiscope.web.viewer.courses import course

    opened, analysis = _asked(workspace, call)
    return course(opened.recording, analysis, int(min(max(call.number("size"), 1), _MAX_COLUMNS)))


def _explanation(workspace: Workspace, call: Call) -> dict[str, Any]:
    from cortiscope.web.viewer.explanation import Explainer

    _, analysis = _asked(workspace, call)
    if not (analysis and analysis.window):
        raise InputError("Only a predictor's windows can be explained. Run one first.")
    recent = workspace.part(_recent)
    explainer: Explainer = recent.get(analysis.id) or Explainer(analysis)
    keep_recent(recent, analysis.id, explainer, _MAX_KEPT)
    return explainer.describe(call.number("time"), call.text("output", ""))


def _asked(workspace: Workspace, call: Call) -> tuple[Opened, Analysis | None]:
    opened = workspace.opened(call.text("id"))
    return opened, opened.analysis(key) if (key := call.text("analysis", "")) else None
