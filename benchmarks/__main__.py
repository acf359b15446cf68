"""`make bench ARGS="stragglers --repeats 9"`. Exits with 1 if a figure misses its bound."""

import argparse
import importlib
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Setup, hardware

SUITES = ["stragglers", "endurance"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--ratings", type=Path, help="use this file instead of generated ratings")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")

    print(hardware())
    missed = False
    with tempfile.TemporaryDirectory() as scratch:
        setup = Setup(Path(scratch), arguments.repeats, arguments.ratings)
        for name in arguments.suites or SUITES:
            print(f"\n| {name} | figure | bound | detail |\n|---|---|---|---|", flush=True)
            for figure in importlib.import_module(f"benchmarks.{name}").measure(setup):
                print(figure, flush=True)
                missed |= not figure.holds
    sys.exit(missed)


if __name__ == "__main__":
    main()
