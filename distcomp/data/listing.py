"""Find the files that a pattern names, on this machine or on a pyarrow filesystem."""

import glob
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import filterfalse
from typing import Any

from distcomp.core.errors import InputError

SUFFIXES = (".npy", ".parquet", ".parq", ".pq")
URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
WILDCARD = re.compile(r"[*?[]")
NUMBER, YEAR = re.compile(r"([0-9]+)"), re.compile(r"(19|20)\d\d")
DELTA_LOG = "_delta_log"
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


@dataclass(frozen=True)
class Listing:
    """What one pattern finds. Paths are written with "/" on every system."""

    shown: str
    filesystem: Any
    # The path before the first part that has a wildcard, and the parts from there on.
    base: str
    parts: list[str]
    files: list[File]
    # The folders that were seen to hold the log of a Delta table.
    logged: set[str]

    @property
    def is_one_file(self) -> bool:
        return [file.path for file in self.files] == [self.base]

    def covers(self, path: str) -> bool:
        """Whether the pattern names this file or a folder above it, hidden or not."""
        prefix, names = self.base.rstrip("/") + "/", path[len(self.base) :].strip("/").split("/")
        return path.startswith(prefix) and _matches(names, self.parts, only_data=False)


def listings(pattern: Any) -> list[Listing]:
    """One for each pattern of a list."""
    patterns = pattern if isinstance(pattern, list | tuple) else [pattern]
    if not patterns or not all(isinstance(each, str | os.PathLike) for each in patterns):
        raise InputError(
            f"pattern must be a path, glob, folder, URI or a list of them, not {pattern!r:.60}"
        )
    found = []
    for text in map(os.fspath, patterns):
        with refusing(without_secrets(text)):
            found.append(_list_uri(text) if URI.match(text) else _list_local(text))
    return found


def list_files(pattern: Any) -> list[File]:
    """With those that a table's log has superseded."""
    return [file for listing in listings(pattern) for file in listing.files]


def in_natural_order(files: list[File]) -> list[File]:
    distinct: dict[str, File] = {}
    for file in sorted(files, key=_natural):
        distinct.setdefault(_real_path(file), file)
    return list(distinct.values())


def are_numbered(paths: list[str]) -> bool:
    """Whether the names differ only in numbers that count them, as part-2 and part-10 do."""
    pieces = [NUMBER.split(path) for path in paths]
    if len({tuple(each[::2]) for each in pieces}) > 1:
        return False
    varying = [each for each in zip(*pieces, strict=True) if len(set(each)) > 1]
    # 01-2024 would come before 12-2023.
    return not any(all(map(YEAR.fullmatch, numbers)) for numbers in varying[1:])


def _real_path(file: File) -> str:
    """A link such as `latest` must not double the rows that it points to."""
    return os.path.realpath(file.path) if file.is_local else file.path


def without_secrets(text: str) -> str:
    """A URI can hold a password, before its host or among its options."""
    return re.sub(r"(?<=://)[^/\s]*@|\?\S*", "", text) if URI.search(text) else text


def _list_local(text: str) -> Listing:
    path = os.path.expanduser(text)
    wildcard = None if os.path.exists(path) else WILDCARD.search(path)
    base = os.path.dirname(path[: wildcard.start()]) if wildcard else path
    parts = _slashed(path[len(base) :]).lstrip("/").split("/") if wildcard else []
    paths, walked, logged = [], set(), set()
    for match in glob.glob(path, recursive=True) if wildcard else filter(os.path.exists, [path]):
        if any(_is_skipped(name, parts) for name in _slashed(match[len(base) :]).split("/")):
            continue
        paths += [] if os.path.isdir(match) else [match]
        walk = os.walk(match, onerror=_throw, followlinks=True) if os.path.isdir(match) else ()
        for folder, below, names in walk:
            logged |= {_absolute(folder)} if DELTA_LOG in below else set()
            real = os.path.realpath(folder)
            below[:] = [] if real in walked else sorted(filterfalse(_is_hidden, below))
            walked.add(real)
            paths += [os.path.join(folder, name) for name in names if _is_data([name])]
    files = [_local(_absolute(each)) for each in paths]
    return Listing(text, None, _absolute(base), parts, files, logged)


def _slashed(path: str) -> str:
    return path.replace(os.sep, "/")


def _absolute(path: str) -> str:
    return _slashed(os.path.abspath(path))


def _list_uri(text: str) -> Listing:
    from pyarrow import fs

    address, mark, options = text.partition("?")
    wildcard = WILDCARD.search(address, address.find("/", address.index("//") + 2))
    cut = address.rfind("/", 0, wildcard.start()) if wildcard else len(address)
    filesystem, base = fs.FileSystem.from_uri(address[:cut] + mark + options)
    base, parts = base.rstrip("/") or base, address[cut + 1 :].split("/") if wildcard else []
    found = Listing(without_secrets(text), filesystem, base, parts, [], set())
    if not parts and (info := filesystem.get_file_info(base)).is_file:
        return replace(found, base=info.path, files=[_remote(filesystem, info)])
    selector = fs.FileSelector(base, allow_not_found=True, recursive=True)
    for info in filter(lambda each: each.is_file, filesystem.get_file_info(selector)):
        names = info.path[len(base) :].strip("/").split("/")
        if _matches(names, parts):
            found.files.append(_remote(filesystem, info))
        elif names[-2:-1] == [DELTA_LOG] and _matches([*names[:-2], "any.parquet"], parts):
            found.logged.add(info.path.rsplit("/", 2)[0])
    return found


def _matches(names: list[str], parts: list[str], only_data: bool = True) -> bool:
    """Whether a glob's `parts` name this file, or a folder in which it counts as data."""
    if not names or not any(parts):
        return (not only_data or _is_data(names)) if names else not parts
    if only_data and _is_skipped(names[0], parts):
        return False
    if parts[0] == "**":
        deeper = len(names) > 1 and _matches(names[1:], parts, only_data)
        return deeper or _matches(names, parts[1:], only_data)
    return fnmatchcase(names[0], parts[0]) and _matches(names[1:], parts[1:], only_data)


def _is_hidden(name: str) -> bool:
    """Spark and others leave marker files and unfinished parts under such names."""
    return name.startswith((".", "_"))


def _is_skipped(name: str, parts: list[str]) -> bool:
    """Hidden, and not asked for by a part of the glob that spells out its first character."""
    asked = any(_is_hidden(part) and fnmatchcase(name, part) for part in parts)
    return _is_hidden(name) and not asked


def _is_data(names: list[str]) -> bool:
    return names[-1].lower().endswith(SUFFIXES) and not any(map(_is_hidden, names))


def _natural(file: File) -> tuple[list[int | str], str]:
    """part-2 comes before part-10."""
    pieces = NUMBER.split(file.path)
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
