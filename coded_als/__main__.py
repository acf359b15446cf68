"""Runs the `coded-als` command as `python -m coded_als`."""

from coded_als._cli import main

if __name__ == "__main__":
    main()
