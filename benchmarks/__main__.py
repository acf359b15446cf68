"""`make bench ARGS="stragglers --repeats 9"`. Exits with 1 if a figure misses its bound."""

import argparse
import importlib
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Setup, hardware, print_table

SUITES = [
    "stragglers",
    "endurance",
    "reading",
    "serving",
    "command",
    "local",
    "speed",
    "spark",
    "planner",
]
ON_REQUEST = [
    "learn",
    "learn_peers",
    "learn_signals",
    "learn_scaling",
    "coded",
    "quotas",
    "next",
    "new_items",
    "network",
    "shop",
    "days",
    "controls",
    "guard",
    "database",
    "cpu",
    "scaling",
    "tuning",
    "search",
    "beyond",
    "paper",
    "delay",
    "simulation",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"by default {SUITES}; or of {ON_REQUEST}")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--ratings", type=Path, help="use this file instead of generated ratings")
    parser.add_argument(
        "--data", type=Path, help="a folder of public data: see docs/performance.md"
    )
    parser.add_argument("--keep", type=Path, help="keep generated ratings in this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - {*SUITES, *ON_REQUEST}:
        parser.error(f"there is no suite {unknown.pop()}")
    if arguments.keep:
        arguments.keep.mkdir(parents=True, exist_ok=True)

    print(hardware())
    missed = False
    with tempfile.TemporaryDirectory() as scratch:
        setup = Setup(
            arguments.keep or Path(scratch), arguments.repeats, arguments.ratings, arguments.data
        )
        for name in arguments.suites or SUITES:
            print(f"\n## {name}\n", flush=True)
            figures = list(importlib.import_module(f"benchmarks.{name}").measure(setup))
            print_table(["what", "figure", "bound", "detail"], [each.row() for each in figures])
            missed |= not all(figure.holds for figure in figures)
    sys.exit(missed)


if __name__ == "__main__":
    main()
