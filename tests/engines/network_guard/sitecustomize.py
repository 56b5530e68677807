"""Refuses and records contact with other hosts, in each Python with this folder on its path."""

import os
import sys

LOOPBACK = (None, "localhost", "127.0.0.1", "::1", "::ffff:127.0.0.1")
RECORD = os.environ["NETWORK_RECORD"]


def note(line):
    with open(RECORD, "a") as record:
        print(line, file=record)


def guard(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host not in LOOPBACK:
        note(f"refused {host}")
        raise OSError(f"{host} is not this machine")


sys.addaudithook(guard)
note(f"watching {os.getpid()}")
