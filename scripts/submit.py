"""Run a `distcomp` command on the Ray cluster that this file was sent to.

    ray submit clusters/local.yaml scripts/submit.py -- demo --json

Without --workers, the command takes as many workers as the cluster has room for.
"""

import sys
from contextlib import suppress

from distcomp.cli import build_parser, main
from distcomp.core.errors import InputError


def on_this_cluster(arguments: list[str]) -> list[str]:
    # `main` reports bad arguments. Commands that solve nothing have no address.
    with suppress(InputError):
        if getattr(build_parser().parse_args(arguments), "address", "") is None:
            return [*arguments, "--address", "auto"]
    return arguments


if __name__ == "__main__":
    sys.exit(main(on_this_cluster(sys.argv[1:])))
