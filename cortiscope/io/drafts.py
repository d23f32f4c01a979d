"""Files that are written under a hidden name, and take their places once all of them are whole."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from features.errors import InputError

PRIVATE = 0o600


class Drafts:
    def __init__(self) -> None:
        self._by_target: dict[Path, Path] = {}

    @property
    def targets(self) -> list[Path]:
        """The files that will be written, with links resolved."""
        return list(self._by_target)

    def add(self, path: Path, source: IO[bytes]) -> None:
        target = path.resolve()
        draft = self._by_target.setdefault(target, _hidden_beside(target, "part"))
        with writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            # One that replaces a file is private until it takes on that file's permissions.
            draft.touch(PRIVATE if target.exists() else 0o666)
            with draft.open("wb") as file:
                shutil.copyfileobj(source, file)
                file.flush()
                os.fsync(file.fileno())

    def put_in_place(self) -> None:
        """If one file cannot be replaced, as when Excel holds it open, the others are put back."""
        replaced = []
        with ExitStack() as undo:
            for number, (target, draft) in enumerate(self._by_target.items(), 1):
                with writing(target):
                    if target.is_file():
                        copy_permissions(target, draft)
                    if number < len(self._by_target):  # Nothing can fail after the last.
                        if target.is_file():
                            replaced.append(target.rename(_hidden_beside(target, "old")))
                            undo.callback(replaced[-1].replace, target)
                        elif not target.exists():
                            undo.callback(target.unlink, missing_ok=True)
                    draft.replace(target)
            undo.pop_all()
        for path in replaced:
            path.unlink()

    def discard(self) -> None:
        for draft in self._by_target.values():
            if draft.exists():
                draft.unlink()


_pending: ContextVar[Drafts | None] = ContextVar("pending drafts", default=None)


@contextmanager
def written_together() -> Iterator[Drafts]:
    """Hold back the files that are written within, so that a failure changes none of them."""
    if drafts := _pending.get():
        yield drafts
        return
    token = _pending.set(drafts := Drafts())
    try:
        yield drafts
        drafts.put_in_place()
    finally:
        _pending.reset(token)
        drafts.discard()


def copy_permissions(source: Path, path: Path) -> None:
    """Give a private file the owner, mode and access list of `source`, as far as is allowed."""
    wanted, present = source.stat(), path.stat()
    with suppress(OSError):  # Some disks keep no permissions.
        try:
            if wanted.st_gid != present.st_gid:
                os.chown(path, -1, wanted.st_gid)
        except PermissionError:  # The group's rights would go to another group.
            path.chmod(stat.S_IMODE(wanted.st_mode) & ~stat.S_IRWXG)
            return
        shutil.copystat(source, path)
        os.utime(path)
        if wanted.st_uid != present.st_uid:
            os.chown(path, wanted.st_uid, -1)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a failure to write this file."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. "
            "Close it in other programs, free some space, or choose another place."
        ) from error


def _hidden_beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.{ending}")
