"""`cortiscope view`."""

import os
import signal
import sys
import tempfile
import threading
import time
import webbrowser
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from cortiscope.cli.options import check_series, parse_rename, refuse_options, split_commas
from cortiscope.io.channels import parse_unit
from cortiscope.io.formats.choice import main_file
from cortiscope.io.paths import user_path
from cortiscope.io.text import check_encoding
from cortiscope.web.server import LocalServer
from cortiscope.web.viewer.app import routes
from cortiscope.web.viewer.browsing import only_recording
from cortiscope.web.viewer.finished_run import FinishedRun, is_run
from cortiscope.web.viewer.workspace import Launch, Workspace
from features.errors import InputError

_READING_OPTIONS = ("sfreq", "unit", "series", "encoding", "rename", "channels")
_FORWARDING_PAGE = """<!DOCTYPE html>
<meta charset="utf-8"><meta http-equiv="refresh" content="0; url={url}"><title>cortiscope</title>
<a href="{url}">Go to the viewer</a>
"""


def run(arguments: Namespace) -> int:
    workspace = Workspace(Path.cwd(), _launch(arguments))
    with suppress(KeyboardInterrupt), _interrupted_by_signals(), ExitStack() as stack:
        stack.callback(workspace.jobs.cancel_all)
        server = stack.enter_context(closing(LocalServer(routes(workspace), port=arguments.port)))
        print(f"The viewer is at {server.url}", flush=True)
        print("Keep this address to yourself. Ctrl-C ends the viewer.", flush=True)
        if not arguments.no_browser and _has_screen():
            page = stack.enter_context(_forwarding_page(server.url))
            # It waits for some browsers to end.
            threading.Thread(target=webbrowser.open, args=(page.as_uri(),), daemon=True).start()
        while True:
            time.sleep(0.2)  # A signal that comes to another thread is only handled after it.
    return 0


def _launch(arguments: Namespace) -> Launch:
    """Check at once what can be checked without reading the recording."""
    path = _absolute(arguments.recording) if arguments.recording else None
    run = browse = recording = None
    if path and is_run(path):
        run = FinishedRun(path).folder
        refuse_options(arguments, ["predictor", "events"], f"{arguments.recording} is a run")
    elif path and path.is_dir():
        browse, recording = path, only_recording(path)
    elif path:
        recording = _absolute(str(main_file(user_path(arguments.recording))))
    if recording:
        check_series(str(recording), arguments)
    else:
        refuse_options(arguments, _READING_OPTIONS, "no recording is named")
    if arguments.events and not user_path(arguments.events).is_file():
        raise InputError(f"{arguments.events} does not exist. Give a file of events.")
    if arguments.predictor:
        _check_predictor(arguments.predictor, arguments.library)
    check_encoding(arguments.encoding)
    if arguments.unit is not None:
        parse_unit(arguments.unit)
    options = {name: getattr(arguments, name) for name in _READING_OPTIONS}
    options |= {"rename": parse_rename(arguments), "channels": split_commas(arguments.channels)}
    return Launch(
        recording=recording,
        run=run,
        browse=browse,
        predictor=arguments.predictor,
        events=_absolute(arguments.events) if arguments.events else None,
        library=arguments.library,
        options={name: value for name, value in options.items() if value not in (None, [], {})},
    )


def _absolute(typed: str) -> Path:
    """Resolve the folders above a file, but not the file, whose own name may be that of a link."""
    path = user_path(typed)
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name


def _check_predictor(wanted: str, library: str | None) -> None:
    from cortiscope.predictor.lookup import predictor_files
    from cortiscope.predictor.registry import is_model_uri

    if not is_model_uri(wanted):
        for file in predictor_files([wanted], library).values():
            if not file.is_file():
                raise InputError(
                    f"{file} is not a file. Give the predictor.zip that training wrote."
                )


@contextmanager
def _interrupted_by_signals() -> Iterator[None]:
    """Take a request to terminate, or the closing of the terminal, as Ctrl-C."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    with ExitStack() as handlers:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) == signal.SIG_DFL:
                previous = signal.signal(number, signal.default_int_handler)
                handlers.callback(signal.signal, number, previous)
        yield


def _has_screen() -> bool:
    """With none, as over SSH, `webbrowser` would start a text browser in the terminal."""
    return sys.platform != "linux" or bool(
        {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {*os.environ}
    )


@contextmanager
def _forwarding_page(url: str) -> Iterator[Path]:
    """Put the address in a private file, since every user can see a browser's command line."""
    # A browser that is installed as a snap can read neither /tmp nor hidden folders.
    is_snap = any(Path("/snap/bin", name).exists() for name in ("firefox", "chromium"))
    folder = Path.home() if is_snap else None
    with tempfile.TemporaryDirectory(prefix="cortiscope-view-", dir=folder) as private:
        (page := Path(private) / "open.html").write_text(_FORWARDING_PAGE.format(url=url), "utf-8")
        yield page
