"""The `coded-als` command. Results go to standard output, progress to standard error."""

import pkgutil
import sys
import warnings
from typing import Annotated

import typer

from coded_als._terminal.output import never_fail_to_encode, printable, say
from coded_als.base.errors import IN_ITEMS, CodedALSError
from coded_als.remote import without_password

# The commands, as module:function, under their headings in the help.
_COMMANDS = {
    None: """demo:demo cluster:up fit:learn fit:tune fit:fit datasets:inspect
        recommend:recommend recommend:export recommend:similar recommend:predict recommend:explain
        recommend:rerank recommend:audience
        recommend:evaluate recommend:compare cluster:serve plan:plan cluster:jobs cluster:cancel
        cluster:retry cluster:workers""",
    "Operating a master": """fit:refresh datasets:upload datasets:items housekeeping:datasets
        housekeeping:models housekeeping:name housekeeping:promote housekeeping:rollback
        experiment:experiment housekeeping:delete housekeeping:prune
        housekeeping:erase housekeeping:backup housekeeping:restore""",
}


def build_app(wanted: str | None = None) -> typer.Typer:
    """Return the app. If a command of this name exists, only that one is imported and built."""
    app = typer.Typer(
        callback=_before_any_command,
        help="Distributed matrix factorization that does not wait for its slowest machine.",
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    commands = {path: heading for heading, paths in _COMMANDS.items() for path in paths.split()}
    for path in [path for path in commands if path.endswith(f":{wanted}")] or commands:
        app.command(rich_help_panel=commands[path])(pkgutil.resolve_name(f"{__name__}.{path}"))
    return app


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version  # slow to import

        print(f"coded-als {version('coded-als')}")
        raise typer.Exit


def _before_any_command(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command, and report an error that the user can put right in one line."""
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    never_fail_to_encode()
    arguments = sys.argv[1:] or ["--help"]
    try:
        sys.exit(build_app(arguments[0])(arguments, prog_name="coded-als", standalone_mode=False))
    except typer.TyperException as error:
        message, status = error.format_message(), error.exit_code
    except CodedALSError as error:
        message, status = str(error), 1
        if message.startswith(IN_ITEMS) and arguments[0] != "items":
            message += ". Its overrides are the flags --items-id, --items-header and so on"
    except OSError as error:
        message, status = f"{error.filename}: {error.strerror}" if error.filename else str(error), 1
    print(f"error: {printable(without_password(message))}", file=sys.stderr)
    sys.exit(status)
