"""Flags that several commands share, and flags made from the API's own types."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import typer
from pydantic import BaseModel

_Command = TypeVar("_Command", bound=Callable[..., None])

Url = Annotated[str | None, typer.Option(envvar="CODED_ALS_URL", help="The master's URL.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def flags_of(
    options: type[BaseModel], panel: str, *, unset: bool = False
) -> Callable[[_Command], _Command]:
    """Return a decorator that gives a command a flag for each field of `options`.

    The command takes them as **keywords. `panel` is their heading in the help. With `unset`, a
    flag that is not given is None, and not its field's default.
    """

    def decorate(command: _Command) -> _Command:
        signature = inspect.signature(command)
        parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        for name, field in options.model_fields.items():
            flag = typer.Option(help=field.description, rich_help_panel=panel)
            kind_of: Any = field.annotation
            annotation: Any = Annotated[kind_of | None if unset else kind_of, flag]
            default = None if unset else field.default
            kind = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, kind, default=default, annotation=annotation))
            command.__annotations__[name] = annotation
        command.__dict__["__signature__"] = signature.replace(parameters=parameters)
        return command

    return decorate


def fields_of(options: type[BaseModel], flags: dict[str, Any]) -> dict[str, Any]:
    """Return those of the flags that are fields of `options`."""
    return {name: flags[name] for name in options.model_fields}
