"""Time this checkout against another on distcomp's side of every benchmark row.

Each checkout runs its own `workloads.py`, and this one's `solves.py`, in a process of its own. The
two take turns.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

SIDE = """
import runpy, sys, time, workloads
known = workloads.GENERATED | runpy.run_path(sys.argv[3])["GROUPS"]
groups = [known[name](float(sys.argv[1])) for name in sys.argv[4:]]
for group in groups + ([workloads.command(sys.argv[2])] if sys.argv[2] else []):
    seen = set()
    for race in group:
        if race.workload not in seen:
            seen.add(race.workload)
            race.ours()
            print(race.workload, flush=True)
            while input():
                time.sleep(0.3)
                started = time.perf_counter()
                race.ours()
                print(time.perf_counter() - started, flush=True)
"""
# A short row is repeated until it has taken this long, as its times scatter more.
LEAST_SECONDS = 6.0


class Side:
    def __init__(self, checkout: Path, arguments: list[str]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", SIDE, *arguments],
            cwd=checkout / "scripts" / "benchmarks",
            env=os.environ | {"PYTHONPATH": str(checkout)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def tell(self, line: str) -> None:
        print(line, file=self._process.stdin, flush=True)

    def answer(self) -> str:
        assert self._process.stdout is not None
        return self._process.stdout.readline().strip()

    def seconds(self) -> float:
        self.tell("run")
        return float(self.answer())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("--only", nargs="*", required=True, help="workloads that both have")
    parser.add_argument("--file", type=Path, help="a file of the French library, for the command")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1.0, help="a multiple of the rows")
    args = parser.parse_args()

    file, solves = args.file.resolve() if args.file else "", Path(__file__).with_name("solves.py")
    arguments = [str(args.scale), str(file), str(solves.resolve()), *args.only]
    sides = [Side(each.resolve(), arguments) for each in (Path(__file__).parents[2], args.other)]
    print("| Workload | This, s | Other, s | Median ratio |\n|---|---|---|---|")
    while all(names := [side.answer() for side in sides]):
        pairs: list[list[float]] = []
        while len(pairs) < args.repeats or sum(map(sum, pairs)) < LEAST_SECONDS * args.scale:
            pairs.append([side.seconds() for side in sides])
        this, other = map(median, zip(*pairs, strict=True))
        ratio = median(mine / theirs for mine, theirs in pairs)
        print(f"| {names[0]} | {this:.3g} | {other:.3g} | {ratio:.2f} |", flush=True)
        for side in sides:
            side.tell("")


if __name__ == "__main__":
    main()
