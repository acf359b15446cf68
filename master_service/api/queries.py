"""Refuses unknown query parameters. FastAPI would ignore them, and so hide a typing error."""

from fastapi import Request

from coded_als.base.errors import Problem


async def refuse_unknown_parameters(request: Request) -> None:
    if not request.scope["query_string"] or not request.scope["path"].startswith("/v1/"):
        return
    known = [
        name
        for parameter in request.scope["route"].dependant.query_params
        for name in getattr(parameter.field_info.annotation, "model_fields", [parameter.alias])
    ]
    for name in request.query_params:
        if name not in known:
            takes = ", ".join(known) or "none"
            raise Problem(f"unknown query parameter {name[:40]!r}; this route takes {takes}")
