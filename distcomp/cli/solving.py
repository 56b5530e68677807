"""The options that say how and where to solve, and a solve with its progress on stderr."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from distcomp.cli.flags import one_of
from distcomp.cli.telling import warn
from distcomp.core.errors import ConvergenceWarning
from distcomp.driver.solve import solve
from distcomp.methods.choice import method_names
from distcomp.problems.problem import Problem
from distcomp.result import Record, Result
from distcomp.runtime.engines.cluster import Cluster
from distcomp.runtime.engines.settings import CALL_TIMEOUT, START_TIMEOUT

# A log gets at most one line in this many seconds, after its first few.
LOG_INTERVAL = 1.0
LOG_FIRST = 20


def add_engine_options(parser: argparse.ArgumentParser, *, device: bool = True) -> None:
    add = parser.add_argument_group("where to run").add_argument
    add("--workers", type=int, default=0, metavar="N", help="Ray actors (default: this process)")
    add("--address", metavar="A", help="a running Ray cluster, such as auto or HOST:6379")
    if device:
        add("--device", choices=("cpu", "cuda"), default="cpu", help="where the shards are kept")
    add("--cpus-per-worker", type=int, default=1, metavar="N", help="and threads (default: 1)")
    for flag, default, purpose in (
        ("--start-timeout", START_TIMEOUT, "to place the workers"),
        ("--call-timeout", CALL_TIMEOUT, "for one load or pass"),
    ):
        text = f"{purpose} (default: {default:g})"
        add(flag, type=float, default=default, metavar="SECONDS", help=text)


def cluster_from(args: argparse.Namespace) -> Cluster:
    return Cluster(
        args.workers,
        args.address,
        getattr(args, "device", "cpu"),
        cpus_per_worker=args.cpus_per_worker,
        start_timeout=args.start_timeout,
        call_timeout=args.call_timeout,
    )


def add_solver_options(parser: argparse.ArgumentParser, *, checkpoint: bool = True) -> None:
    add = parser.add_argument_group("solving").add_argument
    add(
        "--method",
        **one_of("method", method_names()),
        default="auto",
        metavar="NAME",
        help=", ".join(method_names()),
    )
    add("--tol", type=float, default=1e-9, help="the relative gap to stop at (default: 1e-9)")
    add("--certify", action="store_true", help="go on until the gap is proven to be within --tol")
    add("--max-passes", type=float, metavar="N", help="the most passes over the rows")
    add("--seed", type=int, default=0, help="for the sampled rows (default: 0)")
    if checkpoint:
        add("--checkpoint", metavar="FILE", help="save after each epoch, and resume from here")
    add_engine_options(parser)


def solve_quietly(args: argparse.Namespace, problem: Problem, **options: Any) -> Result:
    # A Ray that we joined prints its notices, such as a worker's death, to stdout.
    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        # The commands say so in their own words.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(
            problem,
            args.method,
            tol=args.tol,
            max_passes=args.max_passes,
            seed=args.seed,
            certify=args.certify,
            **options,
        )


def solve_from(args: argparse.Namespace, problem: Problem, cluster: Cluster) -> Result:
    """Solve as the options say, and warn unless it converged."""
    with _progress() as show:
        options = {"callback": show, "cluster": cluster, "checkpoint": args.checkpoint}
        result = solve_quietly(args, problem, **options)
    if not result.converged:
        warn(f"{result.status}: {result.message}")
    return result


@contextmanager
def _progress() -> Iterator[Callable[[Record], None]]:
    if sys.stderr.isatty():
        from rich.console import Console

        with Console(stderr=True, highlight=False).status("starting") as status:
            yield lambda record: status.update(_describe(record))
        return
    logged = 0.0

    def log(record: Record) -> None:
        nonlocal logged
        if record.epoch < LOG_FIRST or record.seconds - logged >= LOG_INTERVAL:
            logged = record.seconds
            print(_describe(record), file=sys.stderr, flush=True)

    yield log


def _describe(record: Record) -> str:
    return (
        f"epoch {record.epoch}: {record.passes:.1f} passes, {record.seconds:.2f} s, "
        f"objective {record.objective:.10g}, gap {record.stationarity:.1e}"
    )
