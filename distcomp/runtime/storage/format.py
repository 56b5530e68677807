"""A saved file: a title with a version, a line of JSON, the arrays' bytes, and a checksum."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any, Generic, TypeVar

from xxhash import xxh3_128

from distcomp.core.errors import InputError
from distcomp.runtime.storage.atomic import atomic_path
from distcomp.runtime.storage.codec import Decoder, Encoder
from distcomp.runtime.storage.records import as_plain, from_plain

Root = TypeVar("Root")

TITLE = re.compile(rb"distcomp ([a-z]+) ([0-9]{1,6})\n")
CHECKSUM_BYTES = xxh3_128().digest_size


@dataclass(frozen=True)
class Format(Generic[Root]):
    kind: str
    version: int
    root: type[Root]
    # From the data of an earlier version, and that version, to the data of this one.
    upgrade: Callable[[Any, int], Any] = lambda data, version: data

    def write(self, path: str | os.PathLike[str], value: Root) -> None:
        encoder, checksum = Encoder(), xxh3_128()
        document = {"root": encoder.encode(as_plain(value)), "objects": encoder.objects}
        head = f"distcomp {self.kind} {self.version}\n{json.dumps(document)}\n".encode()
        with atomic_path(self.checked(path)) as scratch, scratch.open("wb") as stream:
            for part in chain([memoryview(head)], encoder.buffers):
                checksum.update(part)
                stream.write(part)
            stream.write(checksum.digest())

    def read(self, path: str | os.PathLike[str]) -> Root:
        name = self.checked(path)
        try:
            with open(name, "rb") as stream:
                title = stream.readline(64)
                version = self._version(name, title)
                text, rest = stream.readline(), stream.read()
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from error
        checksum = xxh3_128(title + text)
        checksum.update(memoryview(rest)[:-CHECKSUM_BYTES])
        if checksum.digest() != rest[-CHECKSUM_BYTES:]:
            raise InputError(f"{self.kind} {name} is damaged: its checksum does not match")
        try:
            document = json.loads(text)
            data = Decoder(document["objects"], rest).decode(document["root"])
            data = self.upgrade(data, version) if version < self.version else data
            value: Root = from_plain(self.root, data)
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise InputError(f"{self.kind} {name} is damaged: {error!r:.200}") from error
        return value

    def checked(self, path: object) -> str:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"a {self.kind} needs the path of a file, not {path!r:.60}")
        return os.path.expanduser(path)

    def _version(self, name: str, title: bytes) -> int:
        found = TITLE.fullmatch(title)
        if found is None:
            raise InputError(f"{name} is not a distcomp {self.kind}, or is damaged")
        if found[1].decode() != self.kind:
            raise InputError(f"{name} is a distcomp {found[1].decode()}, not a {self.kind}")
        if int(found[2]) > self.version:
            raise InputError(
                f"{self.kind} {name} has format version {int(found[2])}, and this release reads "
                f"up to {self.version}; upgrade distcomp"
            )
        return int(found[2])
