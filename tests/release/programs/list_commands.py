"""Prints the names in the release's own table of commands."""

from typer.main import get_command

from coded_als import _cli

if __name__ == "__main__":
    print(*get_command(_cli.build_app() if hasattr(_cli, "build_app") else _cli.app).commands)
