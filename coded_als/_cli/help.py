"""`--help` shows the options that most people need, and `--help-all` every one."""

from typing import Any

from typer.core import TyperCommand

# Of the options that are made from the API's fields, and so stand under a heading of their own.
_USUAL = {"user", "item", "value", "time", "query", "title", "incomplete"}
_USUAL |= {"objective", "rank", "holdout", "horizon", "attributes", "stragglers"}
_USUAL |= {"goal", "seconds", "dataset", "users", "items", "entries", "workers"}


class Command(TyperCommand):
    """A command with two lengths of help."""

    _shows_all = False

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        self._shows_all = "--help-all" in args
        ctx.help_option_names = ["--help", "--help-all"]
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        if not self._shows_all:
            self.rich_markup_mode = None  # tables with borders take twice the lines
            for option in self.params:
                if getattr(option, "rich_help_panel", None) and option.name not in _USUAL:
                    vars(option)["hidden"] = True
                    self.epilog = "--help-all shows the other options."
        super().format_help(ctx, formatter)
