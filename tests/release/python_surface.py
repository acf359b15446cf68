"""The surface that Python programs see."""

import collections.abc
import dataclasses
import inspect
import os
import types
import typing

import polars
from pydantic import BaseModel, TypeAdapter

import coded_als
from coded_als import api
from coded_als.sklearn import CodedALS
from tests.release.schemas import describe, literal

PROTOCOLS = ["__enter__", "__exit__", "__iter__", "__len__"]


def package(instances):
    """`instances` show the attributes that a class sets in its constructor."""
    lines = {}
    for name in coded_als.__all__:
        thing = getattr(coded_als, name)
        if inspect.isclass(thing):
            instance = next((each for each in instances if type(each) is thing), None)
            lines |= kind(f"python {name}", thing, instance)
            # Only `fit` and `load` make a model.
            if name != "Model" and inspect.isfunction(thing.__init__):
                lines |= function(f"python {name} __init__", thing.__init__, thing)
        elif callable(thing):
            lines |= function(f"python {name}", thing)
        else:
            lines[f"python {name}"] = {}
    for name in api.__all__:
        thing = getattr(api, name)
        is_document = hasattr(thing, "model_fields") or dataclasses.is_dataclass(thing)
        lines |= document(f"api {name}", thing) if is_document else {f"api {name}": {}}
    return lines


def estimator():
    """The parameters of `CodedALS`, and the members that scikit-learn's bases do not give it."""
    name = "python sklearn.CodedALS"
    fitted = CodedALS(1, max_iterations=1).fit([[1.0, 2.0], [3.0, 5.0]])
    lines = {name: {}} | function(f"{name} __init__", CodedALS.__init__, CodedALS)
    for method in ("fit", "transform", "inverse_transform"):
        lines |= function(f"{name} {method}", getattr(CodedALS, method), CodedALS)
    return lines | {
        f"{name} {each}": {"attribute": True} for each in vars(fitted) if each[0] != "_"
    }


def kind(name, cls, instance=None):
    public = {*coded_als.__all__, *api.__all__, "BaseModel"}
    bases = [b for b in cls.__mro__[1:-1] if b.__name__ in public or b.__module__ == "builtins"]
    lines = {name: {"has": [base.__name__ for base in bases]} if bases else {}}
    inherited = {*dir(BaseModel if issubclass(cls, BaseModel) else Exception)}
    inherited |= {*getattr(cls, "__dataclass_fields__", [])}
    for member in dir(cls if instance is None else instance):
        if member in inherited or (member.startswith("_") and member not in PROTOCOLS):
            continue
        found = getattr(cls, member, None)
        if member in PROTOCOLS:
            lines[f"{name} {member}"] = {}
        elif inspect.isroutine(found) and callable(found):
            lines |= function(f"{name} {member}", found, cls)
            if not inspect.isfunction(inspect.getattr_static(cls, member)):
                lines[f"{name} {member}"]["has"] = ["no self"]
        else:
            lines[f"{name} {member}"] = {"attribute": True}
    return lines


def function(name, call, owner=None):
    # An annotation may name what its module imports for type checkers only.
    known = vars(typing) | vars(collections.abc) | {"PathLike": os.PathLike, "polars": polars}
    known |= {each: getattr(m, each) for m in (api, coded_als) for each in m.__all__} | {"api": api}
    hints = typing.get_type_hints(call, localns=known | inspect.unwrap(call).__globals__)
    lines = {name: {"gives": type_names(hints.get("return", object), owner)}}
    parameters = [p for p in inspect.signature(call).parameters.values() if p.name != "self"]
    for position, each in enumerate(parameters, 1):
        line = {"takes": type_names(hints.get(each.name, object), owner)}
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind)
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            line["position"] = position
        if each.default is not each.empty:
            line["default"] = repr(each.default)
        elif not stars:
            line["required"] = True
        word = f"#{position}" if each.kind == each.POSITIONAL_ONLY else stars or each.name
        lines[f"{name} {word}"] = line
    return lines


def type_names(hint, owner):
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return [name for each in arguments for name in type_names(each, owner)]
    if origin is typing.Literal:
        return [literal(each) for each in arguments]
    name = (owner if hint is typing.Self else origin or hint).__name__
    as_in_json = {"str": "string", "int": "integer", "float": "number", "bool": "boolean"}
    return [(as_in_json | {"NoneType": "null", "object": "any", "Any": "any"}).get(name, name)]


def document(name, cls):
    schema = TypeAdapter(cls).json_schema()
    lines = describe(name, schema, schema.get("$defs", {}))
    own = kind(name, cls)
    line = own[name] = lines[name] | own[name]
    if dataclasses.is_dataclass(cls):
        fields = {field.name: field for field in dataclasses.fields(cls)}
        line["order"] = [key for key, field in fields.items() if not field.kw_only]
        is_frozen = cls.__dataclass_params__.frozen
    else:
        fields, is_frozen = cls.model_fields, cls.model_config.get("frozen")
    line["has"] = [*line.get("has", []), "frozen" if is_frozen else "mutable"]
    for key, field in fields.items():
        if field.default_factory in (list, dict):  # a schema leaves these out
            own[f"{name} {key} (default)"] = {"default": field.default_factory()}
        elif field.default is not None and field.default_factory not in (None, dataclasses.MISSING):
            own[f"{name} {key} (default)"] = {"default": "computed"}
    return lines | own
