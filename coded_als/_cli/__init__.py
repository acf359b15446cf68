"""The `coded-als` command. Results go to standard output, progress to standard error."""

import pkgutil
import re
import sys
import warnings
from typing import Annotated

import typer

from coded_als._cli.help import Command
from coded_als._terminal.output import never_fail_to_encode, printable, say
from coded_als.base.errors import IN_ITEMS, CodedALSError
from coded_als.remote import without_password

# The commands, as module:function and with their summaries, under their headings in the help.
_COMMANDS = {
    "Training": {
        "fit:learn": "Learn what each user will take. It needs no option.",
        "fit:tune": "Search for the best pair of factors.",
        "fit:fit": "Train a pair of factors with the options that you give.",
        "datasets:inspect": "Show how a file would be read.",
        "recommend:evaluate": "Measure a model beside simple rules.",
        "recommend:compare": "Measure a model beside another, or anyone's lists.",
    },
    "Asking a model": {
        "recommend:recommend": "The best items for a user, a history or a cart.",
        "recommend:rerank": "Order some items for a user.",
        "recommend:similar": "The items that are most like one.",
        "recommend:audience": "The users who are likeliest to take an item.",
        "recommend:predict": "One user's score for one item.",
        "recommend:explain": "What makes up that score.",
        "recommend:export": "Write every user's list to a file or a table.",
    },
    "Running a cluster": {
        "demo:demo": "Race a coded job among stragglers.",
        "cluster:up": "Run a master and its workers on this machine.",
        "cluster:serve": "Run a serving replica, or serve a model's file.",
        "plan:plan": "Show how a job would be spread over workers.",
        "cluster:jobs": "List the jobs.",
        "cluster:cancel": "Cancel a job.",
        "cluster:retry": "Run a failed job again.",
        "cluster:workers": "List the workers.",
    },
    "Operating a master": {
        "fit:refresh": "Train a named model again, with the new events.",
        "datasets:upload": "Upload a dataset.",
        "datasets:items": "Give a dataset its table of items.",
        "housekeeping:datasets": "List the datasets.",
        "housekeeping:models": "List the models.",
        "housekeeping:name": "Move or free a name.",
        "housekeeping:promote": "Serve another model under a name.",
        "housekeeping:rollback": "Return a name to its earlier model.",
        "experiment:experiment": "Try another model on a share of the users.",
        "housekeeping:delete": "Delete datasets, models or jobs.",
        "housekeeping:prune": "Delete what is old and unused.",
        "housekeeping:erase": "Erase users from all that is stored.",
        "housekeeping:backup": "Save all that a master stores.",
        "housekeeping:restore": "Fill an empty master from a backup.",
    },
}
# The reader's messages offer overrides as the API takes them, such as user=2.
_OVERRIDE = (
    r"\b(user|item|value|time|basket|layout|incomplete|duplicates|encoding)=([\w-]+|'[^']+')"
)


def build_app(wanted: str | None = None) -> typer.Typer:
    """Return the app. If a command of this name exists, only that one is imported and built."""
    app = typer.Typer(
        callback=_before_any_command,
        help="Recommendations from your events. Example: `coded-als learn orders.csv`",
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    commands = {path: heading for heading, paths in _COMMANDS.items() for path in paths}
    for path in [path for path in commands if path.endswith(f":{wanted}")] or commands:
        heading = commands[path]
        add = app.command(cls=Command, rich_help_panel=heading, short_help=_COMMANDS[heading][path])
        add(pkgutil.resolve_name(f"{__name__}.{path}"))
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
    arguments = ["--help"] if sys.argv[1:] in ([], ["--help-all"]) else sys.argv[1:]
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
    offered = re.search(f"{_OVERRIDE}( {_OVERRIDE})*", message)
    if offered and not message.startswith(IN_ITEMS):
        flags = re.sub(_OVERRIDE, r"--\1 \2", offered[0])
        message = f"{message.rstrip('.')}. On the command line, add {flags}"
    print(f"error: {printable(without_password(message))}", file=sys.stderr)
    sys.exit(status)
