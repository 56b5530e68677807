"""What the commands say on stderr. Warnings are also kept for `--json`."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from distcomp.core.errors import DataWarning
from distcomp.io import terminal_safe

_warned: list[str] = []


def tell(line: str) -> None:
    print(terminal_safe(line), file=sys.stderr)


def warn(message: str) -> None:
    if message not in _warned:
        _warned.append(message)
        tell(f"warning: {message}")


def warned() -> list[str]:
    return list(_warned)


class _Logged(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


@contextmanager
def collecting() -> Iterator[None]:
    """For one command: the library's warnings become the command's."""
    _warned.clear()
    log, handler = logging.getLogger("distcomp"), _Logged(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        log.addHandler(handler)
        try:
            yield
        finally:
            log.removeHandler(handler)
