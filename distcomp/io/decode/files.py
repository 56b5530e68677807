"""Open a file, unpack it, tell its format from its content, and choose one of its tables."""

import gzip
import io
import os
import sys
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from distcomp.core.errors import InputError, warn_of_data
from distcomp.data.files import is_pattern, stored_files
from distcomp.data.given import has_named_columns, stored_in
from distcomp.data.stored import Stored
from distcomp.io import limits
from distcomp.io.check.missing import mark_missing
from distcomp.io.decode import arrays, workbooks
from distcomp.io.decode.arff import arff_tables, is_arff
from distcomp.io.decode.decoding import decode, lines_of
from distcomp.io.decode.large_text import regular_table
from distcomp.io.decode.libsvm import SparseRows, is_libsvm, parse_libsvm
from distcomp.io.decode.text_files import text_tables
from distcomp.io.options import Spelling
from distcomp.io.output import terminal_safe
from distcomp.io.table import Candidate, Table, folded
from distcomp.io.wording import listed, option, quoted

FilePath = str | os.PathLike[str]

_MAX_NESTING = 2
_UNREAD_FORMATS = {
    b"%PDF": "a PDF; export the table as CSV",
    b"\xfd7zXZ": "an xz archive; unpack it first",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"BZh9": "a bzip2 archive; unpack it first",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the data as Parquet, .npy or CSV",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the data as Parquet, .npy or CSV",
}


def located(given: Any, named: Sequence[Any] = ()) -> FilePath | Stored:
    """One file stays a path. `named` is as for `stored_files`."""
    if has_named_columns(given):
        return stored_in(given, "the table")
    if isinstance(given, str | os.PathLike) and is_pattern(os.fspath(given)):
        return stored_files(given, named)
    if not isinstance(given, str | os.PathLike | Stored):
        raise InputError(f"expected a path, '-' or a table, not a {type(given).__name__}")
    return given


def _source_name(path: FilePath | Stored) -> str:
    if isinstance(path, Stored):
        return path.name
    return "standard input" if path == "-" else os.fspath(path)


def summary(path: FilePath | Stored, size: str, notes: Iterable[str] = ()) -> str:
    return terminal_safe("; ".join([f"read {_source_name(path)}: {size}", *notes]))


def warn_of(path: FilePath | Stored, doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warn_of_data(terminal_safe(f"{_source_name(path)}: {doubt}"))


@contextmanager
def reading(
    path: FilePath | Stored, table: int | str | None, spelling: Spelling
) -> Iterator[Table | SparseRows]:
    """The chosen table. Any refusal becomes one harmless line that names the file."""
    place = ""
    try:
        with ExitStack() as stack:
            if isinstance(path, Stored):
                found: Any = [Candidate("", lambda: arrays.stored_table(path))]
                place = path.remarks()
            else:
                stack.enter_context(_refusing_damage())
                found = _contents(stack.enter_context(_open(path)), spelling, depth=0)
            if isinstance(found, SparseRows):
                given = {"table": table, **spelling, "encoding": None}
                for name in (name for name, value in given.items() if value is not None):
                    raise InputError(f"{option(name)} does not apply to a LIBSVM file")
                loaded: Table | SparseRows = found
            else:
                candidate, origin = _choose(found, table)
                place += (
                    f"; this is {origin}" if table is None and len(found) > 1 and origin else ""
                )
                loaded = _load(candidate, origin)
                mark_missing(loaded, spelling)
        yield loaded
    except InputError as error:
        message = terminal_safe(f"{_source_name(path)}: {error}{place}")
        raise InputError(message) from error.__cause__


def workbook_cells(path: FilePath) -> list[list[Sequence[Any]]]:
    """Each sheet's rows as they are, or nothing if this is no workbook."""
    with _refusing_damage(), _open(path) as stream:
        if stream.read(len(workbooks.OLD_OFFICE)) != workbooks.OLD_OFFICE:
            archive = zipfile.ZipFile(stream) if zipfile.is_zipfile(stream) else None
            if archive is None or not workbooks.is_workbook(archive.namelist()):
                return []
            _check_size(sum(member.file_size for member in archive.infolist()))
        return [list(rows) for _, rows in workbooks.sheets(stream)]


def as_table(found: Table | SparseRows) -> Table:
    if isinstance(found, SparseRows):
        raise InputError("this is labelled data in LIBSVM's format, which is for `distcomp fit`")
    return found


def _open(path: FilePath) -> IO[bytes]:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped in")
        return io.BytesIO(_read_limited(sys.stdin.buffer))
    stream = Path(os.path.expanduser(path)).open("rb")  # noqa: SIM115
    if stream.seekable():
        return stream
    with stream:
        return io.BytesIO(_read_limited(stream))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    # Given a damaged file, zip, XML, NumPy and Arrow readers raise nearly every kind of error.
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError("the file is damaged, or too large for this machine's memory") from error
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot be read: {error.strerror}") from error
        detail = " ".join(str(error).split())[:150] or type(error).__name__
        raise InputError(f"the file is damaged or cut short ({detail})") from error


def _read_limited(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(2**24):
        chunks.append(chunk)
        _check_size(size := size + len(chunk))
    return b"".join(chunks)


def _check_size(size: int) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        raise limits.too_large("the unpacked size", limits.MAX_UNPACKED_BYTES, "bytes")


def _contents(stream: IO[bytes], spelling: Spelling, depth: int) -> list[Candidate] | SparseRows:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    magic = stream.read(8)
    stream.seek(0)
    if size == 0:
        raise InputError("the file is empty")
    if depth > _MAX_NESTING:
        raise InputError("archives are nested too deeply; unpack the file first")
    if magic.startswith(b"\x93NUMPY"):
        return arrays.npy_tables(stream)
    if magic.startswith(b"PAR1") and not magic[4:].decode("latin-1").isprintable():
        return arrays.parquet_tables(stream)
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_contents(stream, spelling, depth)
    if magic.startswith(b"\x1f\x8b"):
        with gzip.GzipFile(fileobj=stream, mode="rb") as unpacked:
            return _contents(io.BytesIO(_read_limited(unpacked)), spelling, depth + 1)
    for start, description in _UNREAD_FORMATS.items():
        if magic.startswith(start):
            raise InputError(f"this is {description}")
    _check_size(size)
    if magic.startswith(workbooks.OLD_OFFICE):
        return workbooks.workbook_tables(stream, spelling)
    text, notes = decode(stream.read(), spelling.get("encoding"))
    if is_arff(text):
        return arff_tables(lines_of(text), spelling, notes)
    if regular := regular_table(text, spelling, notes):
        return [regular]
    lines = lines_of(text)
    return parse_libsvm(lines) if is_libsvm(lines) else text_tables(lines, spelling, notes)


def _archive_contents(
    stream: IO[bytes], spelling: Spelling, depth: int
) -> list[Candidate] | SparseRows:
    archive = zipfile.ZipFile(stream)
    names = archive.namelist()
    if names and all(name.endswith(".npy") for name in names):
        return arrays.npz_tables(archive)
    _check_size(sum(member.file_size for member in archive.infolist()))
    if workbooks.is_workbook(names):
        return workbooks.workbook_tables(stream, spelling)
    names = [name for name in names if _may_hold_data(name)]
    if len(names) == 1:
        return _contents(io.BytesIO(archive.read(names[0])), spelling, depth + 1)
    candidates = []
    for name in names:
        # Archives inside an archive of several files could multiply the size limit.
        inner_depth = _MAX_NESTING
        try:
            found = _contents(io.BytesIO(archive.read(name)), spelling, inner_depth)
        except InputError as error:
            raise InputError(f"{quoted(name)}: {error}; unpack the file you want") from error
        if isinstance(found, SparseRows):
            raise InputError(f"the archive holds {listed(names)}; unpack the file you want")
        candidates += [replace(each, title=f"{name} {each.title}".strip()) for each in found]
    return candidates


def _may_hold_data(member: str) -> bool:
    name = PurePosixPath(member.lower())
    return not (
        member.endswith("/")
        or name.name.startswith((".", "readme", "license"))
        or name.suffix in (".pdf", ".md", ".html", ".png", ".jpg", ".docx", ".names")
    )


def _load(candidate: Candidate, origin: str) -> Table:
    table = candidate.load()
    if origin:
        table.notes.insert(0, origin)
    if not table.has_header:
        table.notes.append("no header: columns are named by their position, from 0")
    return table


def _choose(candidates: list[Candidate], wanted: int | str | None) -> tuple[Candidate, str]:
    """The table, and which one it is in words."""
    candidates = [each for each in candidates if each.has_numbers] or candidates
    if not candidates:
        raise InputError("found no table: the file has no rows of data")
    position = _position(candidates, wanted)
    chosen = candidates[position]
    origin = f"table {position + 1} of {len(candidates)}"
    if chosen.title:
        origin += f", {quoted(chosen.title)}"
    if len(candidates) > 1 and wanted is None:
        origin += f"; {option('table')} picks another"
    return chosen, origin if chosen.title or len(candidates) > 1 else ""


def _position(candidates: list[Candidate], wanted: int | str | None) -> int:
    if wanted is None:
        return 0
    text = folded(str(wanted))
    if text.isdecimal() and 1 <= int(text) <= len(candidates):
        return int(text) - 1
    titles = [folded(each.title) for each in candidates]
    matches = [n for n, title in enumerate(titles) if text in (title, title.partition(":")[0])]
    if not matches and not text.removeprefix("-").isdecimal():
        matches = [n for n, title in enumerate(titles) if text in title]
    if len(matches) == 1:
        return matches[0]
    shown = matches or range(len(candidates))
    choices = listed((f"{n + 1} {quoted(candidates[n].title or 'untitled')}" for n in shown), 20)
    problem = "several tables match" if matches else "there is no table"
    raise InputError(f"{problem} {wanted!r}; choose by number or title from: {choices}")
