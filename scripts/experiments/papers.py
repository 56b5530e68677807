"""Rerun the papers' experiments, print what they measure and draw their figures."""

import argparse
import sys
from importlib import import_module
from pathlib import Path

from distcomp import DistcompError

PAPERS = ("scvrg", "katyusha", "bregman")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the folder for the figures")
    parser.add_argument("--returns", type=Path, help="the folder of the SCVRG paper's 21 sets")
    parser.add_argument("--only", nargs="+", choices=PAPERS, help="(default: all)")
    parser.add_argument("--quick", action="store_true", help="a trial run on small problems")
    args = parser.parse_args()
    papers = args.only or PAPERS
    if "scvrg" in papers and args.returns is None:
        if args.only:
            parser.error("scvrg needs --returns")
        print("scvrg is left out: it needs --returns", file=sys.stderr)
        papers = PAPERS[1:]
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        for paper in papers:
            data = [args.returns] if paper == "scvrg" else []
            import_module(paper).run(args.output, args.quick, *data)
    except (DistcompError, OSError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")


if __name__ == "__main__":
    main()
