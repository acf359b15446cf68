"""MkDocs' hooks: they add the README, and the reference pages that are made from the code."""

import html
import inspect
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from typer.main import get_command

import coded_als
from coded_als._cli import build_app
from coded_als.sklearn import CodedALS
from master_service.api.app import create_app
from master_service.settings import MasterSettings

_ROOT = Path(__file__).parents[1]
_LINKED = "monitoring/alerts.yml", "container/nginx/replicas.conf"


def on_files(files: Files, config: Any) -> Files:
    pages = {"commands.md": _commands(), "python.md": _python(), "http.md": _http()}
    texts = {name: "\n".join(lines) for name, lines in pages.items()}
    texts["index.md"] = (_ROOT / "README.md").read_text().replace("](docs/", "](")
    texts |= {name: (_ROOT / name).read_text() for name in _LINKED}
    for name, text in texts.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../README.md", "](index.md").replace("](../", "](")


def _commands() -> Iterator[str]:
    yield "# Commands"
    group: Any = get_command(build_app())
    for name, command in group.commands.items():
        yield f"\n## {name}\n\n{inspect.cleandoc(command.help)}\n"
        rows = (
            (", ".join(f"`{flag}`" for flag in each.opts), _shown(each.default), each.help or "")
            for each in command.params
        )
        yield from _table(("argument", "default", ""), rows)


def _python() -> Iterator[str]:
    yield "# Python"
    public = {name: getattr(coded_als, name) for name in coded_als.__all__ if name != "api"}
    for name, thing in (public | {"sklearn.CodedALS": CodedALS}).items():
        yield from _described("##", name, thing)
        for member, method in inspect.getmembers(thing, inspect.isroutine):
            if member[0] != "_" and str(getattr(method, "__module__", "")).startswith("coded_als"):
                yield from _described("###", f"{name}.{member}", method)


def _described(level: str, name: str, thing: Any) -> Iterator[str]:
    yield f"\n{level} {name}\n"
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        signature = re.sub(
            r"coded_als(\.\w+)*\.|collections\.abc\.|self, ", "", str(inspect.signature(thing))
        )
        yield f"```python\n{name}{signature}\n```\n"
    yield inspect.getdoc(thing) or ""


def _http() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        document = create_app(MasterSettings(data_dir=Path(folder))).openapi()
    yield "# HTTP\n\nThe master's routes, and then the documents that they take and give."
    for path, methods in document["paths"].items():
        for method, route in methods.items():
            yield f"\n## {method.upper()} {path}\n\n{route['description']}\n"
            answers = [own for status, own in route["responses"].items() if status[0] == "2"]
            for verb, part in (("takes", route.get("requestBody", {})), ("gives", answers[0])):
                schema = part.get("content", {}).get("application/json", {}).get("schema")
                yield f"It {verb} {_type(schema)}." if schema else ""
            given = {each["name"]: each["schema"] | each for each in route.get("parameters", ())}
            yield from _fields(given)
    for name, schema in document["components"]["schemas"].items():
        yield f"\n## {name}\n\n{schema.get('description', '')}"
        yield from _fields(schema.get("properties", {}))


def _fields(fields: dict[str, Any]) -> Iterator[str]:
    rows = [
        (f"`{name}`", _type(own), _shown(own.get("default")), own.get("description", ""))
        for name, own in fields.items()
    ]
    yield from _table(("field", "type", "default", ""), rows) if rows else ()


def _type(schema: dict[str, Any]) -> str:
    if name := schema.get("$ref", "").rpartition("/")[2]:
        return f"[{name}](#{name.lower()})"
    if "anyOf" in schema:
        return " or ".join(map(_type, schema["anyOf"]))
    if "enum" in schema:
        return " or ".join(map(_shown, schema["enum"]))
    return f"list of {_type(schema['items'])}" if "items" in schema else schema.get("type", "any")


def _shown(default: object) -> str:
    return "" if default is None else f"`{default}`"


def _table(header: tuple[str, ...], rows: Any) -> Iterator[str]:
    yield ""
    for row in (header, ["---"] * len(header), *rows):
        cells = (html.escape(" ".join(cell.split()), quote=False) for cell in row)
        yield f"| {' | '.join(cell.replace('|', '&#124;') for cell in cells)} |"
