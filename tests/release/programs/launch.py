"""`launch.py FOLDER PROGRAM ...` runs a program, and fails unless all our code came from FOLDER."""

import runpy
import sys
from pathlib import Path

PACKAGES = ["coded_als", "common", "master_service", "worker_service"]

if __name__ == "__main__":
    folder, sys.argv = Path(sys.argv[1]), sys.argv[2:]
    try:
        if sys.argv[0] == "coded-als":
            runpy.run_module("coded_als", run_name="__main__")
        else:
            runpy.run_path(str(Path(__file__).with_name(sys.argv[0])), run_name="__main__")
    finally:
        files = [m.__file__ for name, m in sys.modules.items() if name.split(".")[0] in PACKAGES]
        if not files or not all(Path(file).is_relative_to(folder) for file in files):
            sys.exit(f"not all from the release: {files}")
