"""The routes of the traces: the montages, a page in binary, and its faults.

Method: Viewer display
----------------------
A page spans from 0.1 s to 1 h. Each pixel shows the least and greatest sample in it, so no spike is
lost at any zoom. The sensitivity is what the bar on the right stands for, and the sign beside it is
the one that points up: negative until you choose otherwise, but always positive for ECG and MEG.
EEG, eye, chin, heart and each kind of MEG sensor have their own gain: click
a channel's name to choose which the keys change. Other sensors and triggers are fitted to their
rows, unfiltered. The left hemisphere is blue, and the right is red. The browser remembers your
settings, and the address keeps the recording and the time in view.

Filters add no delay, and fall by 12 dB an octave from −3 dB at the cutoff (48 dB for ripples, at 80
and 250 Hz). EMG gets a high-pass of 10 Hz instead, and no low-pass. The average reference leaves
out channels that are marked bad, and is taken for each type of electrode.

Gaps, and signal that is missing, flat or clipped, are hatched and named. A band at the foot shows
where the predictor's windows were repaired, unfamiliar or given no prediction. The file's own
annotations stand at the top.

The overview has these lanes:

- Heat map: The spectrogram to 40 Hz, or the BAFs: the predictor's own if it has any, and else equal
  wavelet packets. Of one channel, or up to 32 together. Gaps are white, and faults grey with a red
  line.
- Probability: For each class, the mean in each pixel, and paler the greatest, so a brief peak stays
  visible. A black line marks the file's own labels.
- Estimate, hypnogram: Beside the recorded values or the scorer's stages, if the file has them.
- Events: By label: unreviewed in amber, accepted in green, rejected in grey. Beside each
  lane stands the number that is left to review.

The viewer keeps the last 12 analyses, within 256 MB, until it ends. They and a running one survive
a reload. A click on one shows or hides it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from starlette.responses import Response
from starlette.routing import Route

from cortiscope.io.outputs import strict_json
from cortiscope.io.recording import Recording
from cortiscope.web.viewer import endpoints, montages, pages
from cortiscope.web.viewer.display_filters import DisplayFilters
from cortiscope.web.viewer.endpoints import Call
from cortiscope.web.viewer.workspace import Opened, Workspace
from features.errors import InputError

_MAX_ROWS = 512
_MAX_COLUMNS = 16384
_MAX_SECONDS = 3600.0
_LOWEST_CUTOFF = 0.1
"""In Hz. A filter's margin grows as its cutoff falls."""


def routes(workspace: Workspace) -> list[Route]:
    latest: dict[str, object] = {}

    @contextmanager
    def superseding(name: str) -> Iterator[Callable[[], None]]:
        """Yield a checkpoint, which ends the work once the same tab has asked for another page."""
        latest[name] = ticket = object()

        def checkpoint() -> None:
            if latest.get(name) is not ticket:
                raise InputError("Another page was asked for.")

        try:
            yield checkpoint
        finally:
            if latest.get(name) is ticket:
                latest.pop(name, None)

    def describe(call: Call) -> dict[str, Any]:
        opened = workspace.opened(call.text("id"))
        return _described(opened.recording, opened.part(_montages))

    def traces(call: Call) -> Response:
        """Send a JSON header and its length (uint32), then float32 (rows, 2, columns)."""
        opened, page = workspace.opened(call.text("id")), _page(call)
        first = int(_within(call, "first", 0, np.inf, 0))
        count = int(_within(call, "count", 1, _MAX_ROWS, _MAX_ROWS))
        columns = int(_within(call, "columns", 1, _MAX_COLUMNS))
        filters = DisplayFilters(*(_cutoff(call, name) for name in DisplayFilters._fields))
        rows = _traces(opened, call)[first : first + count]
        with superseding(f"traces {call.text('tab', str(id(call)))}") as checkpoint:
            values = pages.envelopes(opened.recording, rows, page, columns, filters, checkpoint)
        analysis = opened.analyses.get(call.text("analysis", ""))
        header = {
            "annotations": pages.annotations(opened.recording, page),
            "qualities": pages.qualities(analysis and analysis.windows, page),
        }
        text = strict_json(header).encode()
        text += b" " * (-len(text) % 4)  # A Float32Array must begin at a multiple of 4.
        content = len(text).to_bytes(4, "little") + text + values.astype("<f4").tobytes()
        return Response(content, media_type="application/octet-stream")

    def faults(call: Call) -> list[dict[str, Any]]:
        opened = workspace.opened(call.text("id"))
        with superseding(f"faults {call.text('tab', str(id(call)))}") as checkpoint:
            found = pages.faults(opened.recording, _traces(opened, call), _page(call), checkpoint)
        return [fault._asdict() for fault in found]

    return [
        endpoints.get("/api/recordings/{id}/montages", describe),
        endpoints.get("/api/recordings/{id}/traces", traces),
        endpoints.get("/api/recordings/{id}/faults", faults),
    ]


def _montages(opened: Opened) -> dict[str, montages.DisplayMontage]:
    return montages.display_montages(opened.recording)


def _described(recording: Recording, choices: dict[str, montages.DisplayMontage]) -> dict[str, Any]:
    def row(trace: montages.Trace) -> dict[str, Any]:
        channels = [recording.channels[index] for index in trace.channels]
        return {
            "name": trace.name,
            "electrodes": [channel.name for channel in channels],
            "scale": montages.scale_of(channels[0]),
            "unit": channels[0].unit,
            "bad": any(channel.bad for channel in channels),
            "group": trace.group,
            "side": montages.side_of(trace, recording),
        }

    brain = recording.brain_channels()
    return {
        "montages": {
            key: {"title": one.title, "reason": one.reason, "rows": list(map(row, one.traces))}
            for key, one in choices.items()
        },
        "sensitivities": montages.starting_sensitivities(recording),
        "signal": montages.signal_kind(recording),
        "sfreq": (recording.pick(brain) if brain else recording).sfreq,
        "maxSeconds": _MAX_SECONDS,
        "maxRows": _MAX_ROWS,
    }


def _traces(opened: Opened, call: Call) -> Sequence[montages.Trace]:
    key = call.text("montage", "recorded")
    if (montage := opened.part(_montages).get(key)) is None:
        raise InputError(f"There is no montage {key!r}.")
    if not montage.traces:
        raise InputError(f"{opened.path.name} cannot give this montage, which {montage.reason}.")
    return montage.traces


def _page(call: Call) -> pages.Page:
    return pages.Page(_within(call, "start", 0, 1e9), _within(call, "seconds", 1e-3, _MAX_SECONDS))


def _cutoff(call: Call, name: str) -> float:
    return call.number(name, 0) and _within(call, name, _LOWEST_CUTOFF, 1e6)


def _within(call: Call, name: str, low: float, high: float, default: float | None = None) -> float:
    if not low <= (value := call.number(name, default)) <= high:
        raise InputError(f"The request's {name} must lie between {low:g} and {high:g}.")
    return value
