"""Writing a file so that a crash or a full disk leaves the old one whole."""

import os
import tempfile
from pathlib import Path

from nomagic.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, *, replace: bool) -> None:
    """Refuse now what `write_atomically` would fail on after the work is done."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists():
            if not target.is_file():
                raise InputError(
                    f"cannot write {path}: it is {'a folder' if target.is_dir() else 'not a regular file'}"
                )
            if not replace:
                raise InputError(f"{path} exists already: use --force (force=True in Python) to replace it")
            if not os.access(target, os.W_OK):
                raise InputError(f"cannot write {path}: it is read-only")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def write_atomically(path: PathLike, content: bytes) -> None:
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:100]}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
