"""Where the results of `cortiscope stream` go."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

from cortiscope.cli.earlier_outputs import has_content
from cortiscope.io.outputs import (
    PRIVATE,
    copy_permissions,
    separator_for,
    write_atomically,
    writing,
)
from cortiscope.io.wording import listed
from cortiscope.live.blocks import Source, Stop
from cortiscope.live.contract import Block
from cortiscope.live.incidents import Incidents, tell
from cortiscope.live.listener import Listener
from cortiscope.live.recorder import Recorder
from cortiscope.live.runner import Runner
from cortiscope.live.spool import Spool
from cortiscope.live.tables import MarkerTable, PredictionTable
from features.errors import InputError, warn


class Results:
    def __init__(
        self, arguments: Namespace, source: Source, incidents: Incidents, stop: Stop
    ) -> None:
        self._arguments, self._source = arguments, source
        self._incidents, self._stop = incidents, stop
        self._stack, self._spools = ExitStack(), list[Spool]()
        self._recorder: Recorder | None = None
        self._standard_output_taken = False
        self._earlier: dict[Path, Path] = {}
        """For each file that held earlier results, where those have been moved."""

    def opened(self, runners: Sequence[Runner]) -> list[Listener]:
        """Outlets come first, as they are the most urgent; files last, so a refusal leaves none."""
        arguments, recording = self._arguments, self._source.recording
        listeners = [self._outlets(runners)] if arguments.outlet else []
        if arguments.serve:
            listeners.append(self._page(runners))
        if runners:
            separator = separator_for(arguments.out and Path(arguments.out))
            listeners.append(PredictionTable(self._spool(arguments.out), runners, separator))
        if arguments.markers or (arguments.protocol and not runners):
            listeners.append(MarkerTable(self._spool(arguments.markers)))
        if arguments.record:
            with writing(path := Path(arguments.record)):
                path.resolve().parent.mkdir(parents=True, exist_ok=True)
                path.resolve().touch(PRIVATE, exist_ok=False)
            self._recorder = Recorder(self._spool(arguments.record), recording)
            listeners.append(self._stack.enter_context(closing(self._recorder)))
        return listeners

    def record(self, block: Block) -> None:
        if self._recorder:
            self._recorder.add(block)

    def close(self) -> None:
        self._stack.close()
        if sys.exception():
            self._settle_earlier(failed=True)

    def conclude(self, findings: list[str], page: str | None) -> None:
        """Write the report, say what was found and where it is, and raise what has failed."""
        arguments = self._arguments
        failures = [spool.failure for spool in self._spools if spool.failure]
        if page:
            try:
                write_atomically(self._made_room_for(arguments.report), page.encode())
            except InputError as error:
                failures.append(error)
        self._settle_earlier(failed=bool(failures))
        written = {
            "Predictions": arguments.out,
            "Markers": arguments.markers,
            "Recording": arguments.record,
            "Report": arguments.report,
        }
        lines = [*findings, *(f"{what}: {path}" for what, path in written.items() if path)]
        (tell if self._standard_output_taken or failures else print)("\n".join(lines))
        if failures:
            raise failures[0]

    def _outlets(self, runners: Sequence[Runner]) -> Listener:
        from cortiscope.live.lsl.outlets import Outlets

        name, protocol = self._arguments.outlet_name or "cortiscope", bool(self._arguments.protocol)
        outlets = Outlets(name, self._source.recording.sfreq, runners, protocol)
        tell(f"LSL outlets: {listed(outlets.names)}")
        return self._stack.enter_context(closing(outlets))

    def _page(self, runners: Sequence[Runner]) -> Listener:
        from cortiscope.live.page.server import Server
        from cortiscope.live.page.view import View

        view = View(self._source.recording, runners, self._incidents)
        server = Server(view, self._arguments.host, self._arguments.port)
        self._stack.callback(server.close)
        tell(f"Live page: {server.address}")
        if self._arguments.protocol:
            tell(f"For the participant: {server.address}participant")
        return view

    def _spool(self, path: str | None) -> Spool:
        self._standard_output_taken |= not path
        place = self._made_room_for(path) if path else None
        self._spools.append(Spool(place, self._incidents, self._stop, self._source.live))
        return self._stack.enter_context(closing(self._spools[-1]))

    def _made_room_for(self, name: str) -> Path:
        """Move earlier results aside, since a stream writes under its files' final names."""
        path = Path(name)
        if has_content(path):
            target = path.resolve()
            others = (target.with_stem(f"{target.stem}.{number}") for number in count(1))
            aside = next(other for other in others if not os.path.lexists(other))
            with writing(path):
                self._earlier[target] = target.rename(aside)
                target.touch(PRIVATE)
                copy_permissions(aside, target)
            if self._source.live:
                warn(f"The earlier {path} is kept as {aside.name}.")
        return path

    def _settle_earlier(self, failed: bool) -> None:
        """A replay replaces earlier results, unless it failed. A live session keeps them."""
        while self._earlier and not self._source.live:
            target, aside = self._earlier.popitem()
            with writing(target):
                if failed:
                    aside.replace(target)
                    tell(f"The earlier {target.name} is put back, as this replay has failed.")
                else:
                    aside.unlink()
