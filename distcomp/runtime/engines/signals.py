"""Signals stay with the program that uses distcomp, and never leave a Ray half started."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

ENDINGS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


@contextmanager
def handlers_kept() -> Iterator[dict[int, Any]]:
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        found = {number: signal.getsignal(number) for number in (signal.SIGINT, *ENDINGS)}
        handlers = {number: each for number, each in found.items() if each is not None}
    try:
        yield handlers
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def endings_unwind() -> Iterator[None]:
    """Unless the user handles them."""
    with handlers_kept() as handlers:
        for ending in ENDINGS:
            if handlers.get(ending) is signal.SIG_DFL:
                signal.signal(ending, lambda number, _: sys.exit(128 + number))
        yield


@contextmanager
def held() -> Iterator[None]:
    """Deliver signals afterwards."""
    received: list[int] = []
    try:
        with handlers_kept() as handlers:
            for number in handlers:
                signal.signal(number, lambda number, _: received.append(number))
            yield
    finally:
        for number in received[:1]:
            signal.raise_signal(number)
