"""The `coded-als` command. Results go to standard output, progress to standard error."""

import sys
import warnings
from importlib.metadata import version
from typing import Annotated

import typer

from coded_als._cli import cluster, datasets, demo, fit, housekeeping, plan, serving
from coded_als._cli.output import printable, say
from coded_als.internal.errors import CodedALSError

app = typer.Typer(
    help="Distributed matrix factorization that does not wait for its slowest machine.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)
for command in (
    demo.demo,
    cluster.up,
    fit.tune,
    fit.fit,
    datasets.inspect,
    serving.recommend,
    serving.export,
    serving.similar,
    serving.predict,
    serving.explain,
    serving.evaluate,
    plan.plan,
    cluster.jobs,
    cluster.cancel,
    cluster.retry,
    cluster.workers,
):
    app.command()(command)
for operating in (
    fit.refresh,
    datasets.upload,
    datasets.items,
    housekeeping.datasets,
    housekeeping.models,
    housekeeping.name,
    housekeeping.delete,
    housekeeping.prune,
    housekeeping.backup,
    housekeeping.restore,
):
    app.command(rich_help_panel="Operating a master")(operating)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"coded-als {version('coded-als')}")
        raise typer.Exit


@app.callback()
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
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="coded-als", standalone_mode=False))
    except typer.TyperException as error:
        message, status = error.format_message(), error.exit_code
    except CodedALSError as error:
        message, status = str(error), 1
    except OSError as error:
        message, status = f"{error.filename}: {error.strerror}" if error.filename else str(error), 1
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
