"""One fit in several processes of this machine, by Lightning's DDP.

Lightning's own launchers do not suit a run of dozens of fits inside a user's program. `ddp` starts
the whole command again for each rank. `ddp_spawn` imports the user's script again, and torch too,
for every fit. `ddp_fork` fails once CUDA is in use. Here the run's own process is rank 0, and the
others wait between fits for the next.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, NamedTuple, TypeVar

import cloudpickle
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import distributed

from decoders.threads import limited_threads
from features.errors import InputError

T = TypeVar("T")

_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
_SOCKET_INTERFACES = {"GLOO_SOCKET_IFNAME": _LOOPBACK, "NCCL_SOCKET_IFNAME": _LOOPBACK}
_ERROR_TIMEOUT_SECONDS = 5
# A worker imports from where this process does, whatever its working folder holds.
_WORKER_SCRIPT = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"
_workers: list["subprocess.Popen[bytes]"] = []


class Rank(LightningEnvironment):
    """Tells Lightning that the processes are there already."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._rank

    def node_rank(self) -> int:
        return 0


class _Group(NamedTuple):
    backend: str
    rendezvous: str
    """A file, since torch's store for TCP would listen on every interface."""
    size: int
    threads: int

    @contextmanager
    def joined(self, rank: int) -> Iterator[None]:
        if sys.platform != "win32":
            for name, interface in _SOCKET_INTERFACES.items():
                os.environ.setdefault(name, interface)
        with limited_threads(self.threads):
            store = distributed.FileStore(self.rendezvous, self.size)
            distributed.init_process_group(
                self.backend, store=store, rank=rank, world_size=self.size
            )
            try:
                yield
            finally:
                distributed.destroy_process_group()


def run_in_ranks(
    first: Callable[[], T], others: Callable[[int], object], size: int, gpu: bool
) -> T:
    """Run `first` here as rank 0, and `others` with its rank in each further process."""
    _start_workers(size - 1)
    threads = max(torch.get_num_threads() // size, 1)
    workers = _workers[: size - 1]
    with tempfile.TemporaryDirectory() as scratch:
        group = _Group("nccl" if gpu else "gloo", f"{scratch}/rendezvous", size, threads)
        try:
            for rank, worker in enumerate(workers, 1):
                _send(worker.stdin, (group, rank, others))
            for worker in workers:  # One that never came would be awaited for half an hour.
                _await_answer(worker)
            with group.joined(0):
                result = first()
            for worker in workers:
                _await_answer(worker)
            return result
        except BaseException as error:
            # When another rank fails, this one learns only that the connection is lost.
            cause = _cause(workers) if isinstance(error, RuntimeError | OSError) else None
            stop_workers()
            if cause:
                raise cause from error
            raise


@atexit.register
def stop_workers() -> None:
    while _workers:
        with suppress(OSError), _workers.pop() as worker:
            worker.kill()


def _start_workers(count: int) -> None:
    if any(worker.poll() is not None for worker in _workers):
        stop_workers()
    while len(_workers) < count:
        command = [sys.executable, "-c", _WORKER_SCRIPT, *sys.path]
        _workers.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))


def _send(pipe: IO[bytes] | None, message: object) -> None:
    assert pipe is not None
    cloudpickle.dump(message, pipe)
    pipe.flush()


def _await_answer(worker: "subprocess.Popen[bytes]") -> None:
    assert worker.stdout is not None
    try:
        error = pickle.load(worker.stdout)
    except EOFError:
        raise ChildProcessError(
            "A training process ended without a result. It may have run out of memory."
        ) from None
    if error:
        raise error


def _cause(workers: list["subprocess.Popen[bytes]"]) -> Exception | None:
    for worker in workers:
        try:
            worker.wait(_ERROR_TIMEOUT_SECONDS)
            _await_answer(worker)
        except (InputError, ChildProcessError) as error:
            return error
        except (subprocess.TimeoutExpired, RuntimeError):  # It only lost the connection too.
            continue
    return None


def _serve() -> None:
    """Do as rank 0 says until it has gone. Each order is answered before and after its work."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for rank 0 to act on.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    error: Any = None
    try:
        while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
            group, rank, work = pickle.load(sys.stdin.buffer)
            _send(answers, None)
            with group.joined(rank):
                work(rank)
            _send(answers, None)
    except InputError as refusal:
        error = refusal
    except Exception as failure:
        kind = RuntimeError if isinstance(failure, RuntimeError) else ChildProcessError
        error = kind(f"A training process failed:\n{traceback.format_exc()[-4000:]}")
    with suppress(OSError):
        _send(answers, error)
    os._exit(0)  # Nothing is left to tidy, and a broken process group can hang in trying.
