"""The surface that shells, HTTP clients and operators see."""

import os
import typing

from prometheus_client.parser import text_string_to_metric_families
from pydantic import TypeAdapter
from typer.main import get_command

from tests.release.schemas import describe


def commands(app):
    lines = {}
    for name, command in get_command(app).commands.items():
        lines[f"command {name}"] = {}
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            words = [f"#{arguments.index(each) + 1}"] if each in arguments else each.opts
            for word in words:
                lines |= parameter(f"command {name} {word}", each)
            lines |= {f"command {name} {word}": {} for word in each.secondary_opts}
    return lines


def parameter(name, given):
    annotation = given.type_descriptor.annotation
    repeats = typing.get_origin(annotation) is list
    schema = TypeAdapter(typing.get_args(annotation)[0] if repeats else annotation).json_schema()
    default = os.fspath(given.default) if isinstance(given.default, os.PathLike) else given.default
    facts = {"minimum": given.min, "maximum": given.max, "default": default}
    schema |= {key: fact for key, fact in facts.items() if fact is not None}
    lines = describe(name, schema, schema.get("$defs", {}), required=given.required)
    variables = [given.envvar] if isinstance(given.envvar, str) else given.envvar or []
    if traits := [f"${variable}" for variable in variables] + ["repeats"] * repeats:
        lines[name]["has"] = traits
    return lines


def routes(openapi):
    lines = {}

    def add(name, schema, required=False):
        definitions = openapi.get("components", {}).get("schemas", {})
        lines.update(describe(name, schema, definitions, required=required, documents="wire"))

    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            route = f"route {method.upper()} {path}"
            lines[route] = {}
            for each in operation.get("parameters", []):
                if each["in"] != "path":
                    add(f"{route} {each['in']}:{each['name']}", each["schema"], each["required"])
            body = operation.get("requestBody", {})
            for media, content in body.get("content", {}).items():
                add(f"{route} body:{media}", content["schema"], body.get("required"))
            for status, response in operation["responses"].items():
                if "content" not in response:
                    lines[f"{route} answer:{status}"] = {}
                for media, content in response.get("content", {}).items():
                    add(f"{route} answer:{status}:{media}", content.get("schema", {}))
    return lines


def settings(service, kind):
    schema = kind.model_json_schema()
    lines = {f"setting {service}": {}}
    for field, member in schema["properties"].items():
        name = f"setting {service} {kind.model_config['env_prefix']}{field.upper()}"
        required = field in schema.get("required", [])
        lines |= describe(name, member, schema.get("$defs", {}), required=required)
    return lines


def metrics(service, text):
    """A metric shows its labels only once it has a sample."""
    lines = {}
    for family in text_string_to_metric_families(text):
        if family.name.startswith("coded_als_") and not family.name.endswith("_created"):
            name = family.name + "_total" * (family.type == "counter")
            labels = {label for sample in family.samples for label in sample.labels} - {"le"}
            lines[f"metric {service} {name}"] = {"type": family.type, "has": sorted(labels)}
    return lines
