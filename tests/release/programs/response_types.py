"""Prints the schema of each type that the master answers with."""

import json

from pydantic import TypeAdapter

from coded_als import api


def schemas():
    kinds = {name: getattr(api, name) for name in api.__all__}
    return {
        name: TypeAdapter(kind).json_schema(mode="serialization")
        for name, kind in kinds.items()
        if getattr(kind, "model_config", {}).get("extra") != "forbid"
    }


if __name__ == "__main__":
    print(json.dumps(schemas()))
