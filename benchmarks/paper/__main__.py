"""Reproduce the paper's experiments, with tables and plots. Exits with 1 if a target is missed."""

import argparse
import sys
import time
from pathlib import Path

# Running a folder puts the folder on the path, and this one is a package among the benchmarks.
sys.path.pop(0)
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from threadpoolctl import threadpool_limits

from paper import coverage, field, nodes, ringdown, wecc

PARTS = {
    "ringdown": lambda args: ringdown.report(args.out, args.runs),
    "wecc": lambda args: wecc.report(args.out),
    "field": lambda args: field.report(args.out),
    "nodes": lambda args: nodes.report(args.out),
    "coverage": lambda args: coverage.report(args.out, args.coverage_runs, args.coverage_seed),
}


def count(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def main():
    parser = argparse.ArgumentParser(prog="python benchmarks/paper", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("modewatch-out/paper"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=count, default=1000, help="of the ringdown, at each SNR")
    parser.add_argument("--coverage-runs", type=count, default=300, help="in each kind of noise")
    parser.add_argument("--coverage-seed", type=int, default=0, help="the first run's")
    args = parser.parse_args()
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out {args.out}: {error.strerror}")

    verdicts = [verdict for part in args.only for verdict in PARTS[part](args)]
    print(f"\nTargets met: {sum(verdicts)} of {len(verdicts)}, in {time.process_time():.0f} CPU s.")
    print(f"Tables and plots are in {args.out}")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
