"""Writing a file: one writer at a time, and so that a crash or a full disk leaves the old one whole."""

import errno
import fcntl
import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path

from nomagic.errors import InputError, warn

PathLike = str | os.PathLike[str]

_claimed: ContextVar[frozenset[Path]] = ContextVar("claimed", default=frozenset())


def check_writable(path: PathLike, *, replace: bool) -> None:
    """Refuse now what `write_atomically` would fail on after the work is done."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists():
            if not target.is_file():
                kind = "a folder" if target.is_dir() else "not a regular file"
                raise InputError(f"cannot write {path}: it is {kind}")
            if not replace:
                raise InputError(f"{path} exists already: use --force (force=True in Python) to replace it")
            if not os.access(target, os.W_OK):
                raise InputError(f"cannot write {path}: it is read-only")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


@contextmanager
def claim_file(path: PathLike | None, *, replace: bool) -> Iterator[None]:
    """Be the only writer of `path` for the length of the block, or refuse.

    The lock is on a hidden file beside it. The system releases it if the process dies, and the next writer then
    removes what that one left.
    """
    with ExitStack() as stack:
        if path is not None:
            if (target := Path(os.path.realpath(path))) not in _claimed.get():
                check_writable(path, replace=True)
                stack.enter_context(_lock(path, target))
                stack.callback(_claimed.reset, _claimed.set(_claimed.get() | {target}))
            check_writable(path, replace=replace)
        yield


def write_atomically(path: PathLike, content: bytes) -> None:
    target = Path(os.path.realpath(path))
    partial = _beside(target, "partial")
    with nullcontext() if target in _claimed.get() else _lock(path, target):
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _beside(target: Path, ending: str) -> Path:
    name = target.name if len(os.fsencode(target.name)) < 200 else hashlib.sha256(os.fsencode(target.name)).hexdigest()
    return target.with_name(f".{name}.{ending}")


@contextmanager
def _lock(path: PathLike, target: Path) -> Iterator[None]:
    lock = _beside(target, "lock")
    while True:
        with lock.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another run is writing {path}: wait for it, or choose another file") from None
            except OSError as error:
                if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                    raise
                warn(f"the file system of {path} has no locks: let only one run write it")
            if not _is_at(file.fileno(), lock):
                continue  # its last holder removed it meanwhile
            try:
                _beside(target, "partial").unlink(missing_ok=True)
                yield
            finally:
                with suppress(OSError):
                    lock.unlink()
            return


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
