"""The entry point of the `distcomp` program."""

import gc
import sys


def run() -> None:
    # Collecting the imported modules' objects, during the run and on exit, takes half a second.
    gc.disable()
    from distcomp.cli import main

    gc.freeze()
    gc.enable()
    sys.exit(main())


if __name__ == "__main__":
    run()
