"""JSON schemas as lines of a record."""

import json

BOUNDS = {
    "minimum": ">=",
    "exclusiveMinimum": ">",
    "maximum": "<=",
    "exclusiveMaximum": "<",
    **dict.fromkeys(["minLength", "minItems", "minProperties"], ">="),
    **dict.fromkeys(["maxLength", "maxItems", "maxProperties"], "<="),
}
RULES = ["format", "multipleOf", "pattern", "uniqueItems"]


def describe(name, schema, definitions, *, required=False, documents="document"):
    """The lines of one value, of its members, and of the documents that it refers to."""
    lines = {}

    def value(name, schema, required=False):
        line = lines.setdefault(name, {"takes": []})
        line["takes"] += alternatives(name, schema)
        if schema.get("default") is not None:
            line["default"] = schema["default"]
        if required:
            line["required"] = True

    def alternatives(name, schema):
        if "$ref" in schema:
            title = schema["$ref"].rpartition("/")[2]
            return alternatives(name, definitions[title] | {"title": title})
        if options := schema.get("anyOf") or schema.get("oneOf"):
            outer = {key: schema[key] for key in [*BOUNDS, *RULES] if key in schema}
            return [each for option in options for each in alternatives(name, option | outer)]
        if "enum" in schema or "const" in schema:
            return [literal(each) for each in schema.get("enum") or [schema["const"]]]
        if "properties" in schema:
            title = schema.get("title")
            owner = f"{documents} {title}" if title else name
            if not (title and owner in lines):
                lines.setdefault(owner, {})
                for field, member in schema["properties"].items():
                    value(f"{owner} {field}", member, field in schema.get("required", []))
            return [f"@{owner}" if title else "object"]
        for key, word in [("items", "[]"), ("additionalProperties", "{}")]:
            if isinstance(schema.get(key), dict):
                value(f"{name} {word}", schema[key])
        return [bounded(schema)]

    value(name, schema, required)
    return lines


def literal(value):
    return "null" if value is None else f"={value if isinstance(value, str) else json.dumps(value)}"


def bounded(schema):
    kind = schema.get("type", "any")
    if kind == "null":
        return kind
    limits = [(sign, schema[key]) for key, sign in BOUNDS.items() if key in schema]
    # OpenAPI writes every bound as a float.
    words = [f"{sign}{int(limit) if limit == int(limit) else limit}" for sign, limit in limits]
    words += [f"{key}:{schema[key]}".replace(" ", r"\x20") for key in RULES if key in schema]
    return " ".join([kind, *words])


def expanded(lines):
    """The lines with each document's fields below every value that refers to it.

    Documents are then compared by their fields, and not by their names.
    """
    result = {}

    def add(name, line, within):
        documents = [each[1:] for each in line.get("takes", []) if each.startswith("@")]
        result[name] = dict(line)
        if documents:
            result[name]["takes"] = ["object" if t.startswith("@") else t for t in line["takes"]]
        for document in set(documents) - within:
            for field, member in lines.items():
                if field.startswith(f"{document} "):
                    add(name + field.removeprefix(document), member, within | {document})

    for name, line in lines.items():
        if not name.startswith(("document ", "wire ")):
            add(name, line, set())
    return result
