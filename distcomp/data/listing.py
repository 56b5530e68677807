"""Find the files that a pattern names, on this machine or on a pyarrow filesystem."""

import glob
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import filterfalse
from typing import Any

from distcomp.core.errors import InputError

SUFFIXES = (".npy", ".parquet", ".parq", ".pq")
URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
WILDCARD = re.compile(r"[*?[]")
# An object store lists times to the millisecond, but gives one object's in whole seconds.
STORE_TICK_NS = 10**9
# Metadata on an object store costs a round trip for each file.
LISTING_THREADS = 16


@dataclass(frozen=True)
class File:
    path: str
    size: int
    modified: int | None
    # A pyarrow filesystem, or None for a path of the operating system's.
    filesystem: Any
    # Where it was listed. Other machines may hold copies with other dates.
    host: str
    # An object store's name for the content, which comes with every opening at no cost.
    etag: bytes | None = None

    @contextmanager
    def open(self, is_fresh: bool = False) -> Iterator[Any]:
        """Unless it has only just been listed, it is checked for changes."""
        with refusing(self.path):
            if not is_fresh and self.etag is None:
                self.check_unchanged()
            opener = _open_local if self.filesystem is None else self.filesystem.open_input_file
            with opener(self.path) as stream:
                if self.etag is not None and etag_of(stream) != self.etag:
                    raise self._changed()
                yield stream

    def check_unchanged(self) -> None:
        now = file_at(self.path, self.filesystem)
        if now.size != self.size or self._has_other_time(now):
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(f"{self.path} has changed since it was listed; list the files again")

    @property
    def is_local(self) -> bool:
        return self.filesystem is None or self.filesystem.type_name == "local"

    def _has_other_time(self, now: "File") -> bool:
        if self.is_local or now.modified is None or self.modified is None:
            return now.host == self.host and now.modified != self.modified
        return abs(now.modified - self.modified) >= STORE_TICK_NS


def etag_of(stream: Any) -> bytes | None:
    etag: bytes | None = stream.metadata().get("ETag")
    return etag


def file_at(path: str, filesystem: Any) -> File:
    if filesystem is None:
        return _local(path)
    info = filesystem.get_file_info(path)
    if not info.is_file:
        raise FileNotFoundError
    return _remote(filesystem, info)


@contextmanager
def refusing(path: str, verb: str = "read") -> Iterator[None]:
    """Turn the errors of filesystems and of decoders into one line that names the file."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"there is no file {path} on {socket.gethostname()}; every worker must see the files"
        ) from None
    except (OSError, ValueError, EOFError, NotImplementedError) as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(f"cannot {verb} {path}: {without_secrets(reason)}") from error


def list_files(pattern: Any) -> list[File]:
    """Each pattern's files in natural order, and the patterns of a list in the order given."""
    patterns = pattern if isinstance(pattern, list | tuple) else [pattern]
    if not patterns or not all(isinstance(each, str | os.PathLike) for each in patterns):
        raise InputError(
            f"pattern must be a path, glob, folder, URI or a list of them, not {pattern!r:.60}"
        )
    files: list[File] = []
    for text in map(os.fspath, patterns):
        shown = without_secrets(text)
        with refusing(shown):
            found = _list_uri(text) if URI.match(text) else _list_local(text)
        if not found:
            raise InputError(f"no .npy or Parquet file matches {shown!r}")
        distinct: dict[str, File] = {}
        for file in sorted(found, key=_natural):
            distinct.setdefault(_real_path(file), file)
        files += distinct.values()
    return files


def _real_path(file: File) -> str:
    """A link such as `latest` must not double the rows that it points to."""
    return os.path.realpath(file.path) if file.is_local else file.path


def without_secrets(text: str) -> str:
    """A URI can hold a password, before its host or among its options."""
    return re.sub(r"(?<=://)[^/\s]*@|\?\S*", "", text) if URI.search(text) else text


def _list_local(text: str) -> list[File]:
    path = os.path.expanduser(text)
    matches = [path] if os.path.exists(path) else _visible_matches(path)
    paths, walked = [], set()
    for match in matches:
        if os.path.isdir(match):
            for folder, below, names in os.walk(match, onerror=_throw, followlinks=True):
                real = os.path.realpath(folder)
                below[:] = [] if real in walked else sorted(filterfalse(_is_hidden, below))
                walked.add(real)
                inside = (os.path.join(folder, name) for name in names)
                paths += [each for each in inside if _is_data(os.path.relpath(each, match))]
        else:
            paths.append(match)
    return [_local(os.path.abspath(each)) for each in paths]


def _visible_matches(pattern: str) -> list[str]:
    wildcard = WILDCARD.search(pattern)
    base = os.path.dirname(pattern[: wildcard.start() if wildcard else 0])
    parts = pattern[len(base) :].split(os.sep)
    return [
        match
        for match in glob.glob(pattern, recursive=True)
        if not any(_is_skipped(name, parts) for name in match[len(base) :].split(os.sep))
    ]


def _list_uri(text: str) -> list[File]:
    from pyarrow import fs

    address, mark, options = text.partition("?")
    wildcard = WILDCARD.search(address, address.find("/", address.index("//") + 2))
    cut = address.rfind("/", 0, wildcard.start()) if wildcard else len(address)
    filesystem, base = fs.FileSystem.from_uri(address[:cut] + mark + options)
    parts = address[cut + 1 :].split("/") if wildcard else []
    if not parts and (info := filesystem.get_file_info(base)).is_file:
        return [_remote(filesystem, info)]
    infos = filesystem.get_file_info(fs.FileSelector(base, allow_not_found=True, recursive=True))
    return [
        _remote(filesystem, info)
        for info in infos
        if info.is_file and _matches(info.path[len(base) :].strip("/").split("/"), parts)
    ]


def _matches(names: list[str], parts: list[str]) -> bool:
    """Whether a glob's `parts` name this file, or a folder in which it counts as data."""
    if not names or not any(parts):
        return _is_data("/".join(names)) if names else not parts
    if _is_skipped(names[0], parts):
        return False
    if parts[0] == "**":
        return _matches(names, parts[1:]) or (len(names) > 1 and _matches(names[1:], parts))
    return fnmatchcase(names[0], parts[0]) and _matches(names[1:], parts[1:])


def _is_hidden(name: str) -> bool:
    """Spark and others leave marker files and unfinished parts under such names."""
    return name.startswith((".", "_"))


def _is_skipped(name: str, parts: list[str]) -> bool:
    """Hidden, and not asked for by a part of the glob that spells out its first character."""
    asked = any(_is_hidden(part) and fnmatchcase(name, part) for part in parts)
    return _is_hidden(name) and not asked


def _is_data(relative: str) -> bool:
    hidden = any(map(_is_hidden, re.split(r"[/\\]", relative)))
    return relative.lower().endswith(SUFFIXES) and not hidden


def _natural(file: File) -> tuple[list[int | str], str]:
    """part-2 comes before part-10."""
    pieces = re.split(r"([0-9]+)", file.path)
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)], file.path


def _local(path: str) -> File:
    status = os.stat(path)
    return File(path, status.st_size, status.st_mtime_ns, None, socket.gethostname())


def _remote(filesystem: Any, info: Any) -> File:
    return File(info.path, info.size, info.mtime_ns, filesystem, socket.gethostname())


def _open_local(path: str) -> Any:
    return open(path, "rb")


def _throw(error: OSError) -> None:
    raise error
