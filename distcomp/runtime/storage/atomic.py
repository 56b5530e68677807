"""Write files so that an existing one survives a failure."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distcomp.core.errors import InputError

# Opening these anew would empty a file that the shell has redirected them to.
DESCRIPTORS = {"/dev/stdout": 1, "/dev/fd/1": 1, "/dev/stderr": 2, "/dev/fd/2": 2}


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` now if `atomic_path` would fail later. Nothing is changed."""
    with _refusing(path):
        target = _resolve(path)
        if not _is_stream(target):
            _create_beside(target).unlink()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path with the same suffix, which replaces `path` if the block succeeds."""
    with _refusing(path):
        target = _resolve(path)
        if _is_stream(target):
            yield target
            return
        scratch = _create_beside(target)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    data = content.encode() if isinstance(content, str) else content
    descriptor = DESCRIPTORS.get(os.fspath(path))
    if descriptor is None:
        with atomic_path(path) as scratch:
            scratch.write_bytes(data)
        return
    sys.stdout.flush()
    with _refusing(path), open(descriptor, "wb", closefd=False) as stream:
        stream.write(data)


@contextmanager
def _refusing(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = "no such folder" if isinstance(error, FileNotFoundError) else error.strerror
        name = os.fspath(path)
        shown = name if name.isprintable() else repr(name)
        raise InputError(f"cannot write {shown}: {reason or error}") from error


def _resolve(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.expanduser(path))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise OSError("it is a folder")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("it is read-only")
    # A symbolic link is written through, not replaced.
    return target if _is_stream(target) else Path(os.path.realpath(target))


def _is_stream(path: Path) -> bool:
    """Devices and pipes, such as /dev/stdout, must not be replaced by a file."""
    return path.exists() and not path.is_file()


def _create_beside(target: Path) -> Path:
    scratch = target.with_name(f".{target.stem[:50]}-{secrets.token_hex(4)}{target.suffix}")
    scratch.touch(exist_ok=False)
    return scratch
