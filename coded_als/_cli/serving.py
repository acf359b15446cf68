"""Commands that need a model file and no cluster."""

from pathlib import Path
from typing import Annotated

import typer

from coded_als._cli.flags import Json
from coded_als._cli.output import print_json, printable
from coded_als._model import Model


def recommend(
    model: Annotated[Path, typer.Argument(help="A file that `fit` wrote.")],
    user: Annotated[str, typer.Argument(help="The user's id.")],
    n: Annotated[int, typer.Option("-n", help="How many items.")] = 10,
    json: Json = False,
) -> None:
    """Print a user's best unseen items, with their scores.

    Example: `coded-als recommend model.npz 42 -n 10`
    """
    found = Model.load(model).recommend(user, n)
    if json:
        print_json(found)
        return
    for item, score in zip(found.items, found.scores, strict=True):
        print(f"{printable(item)}\t{score:.4f}")
