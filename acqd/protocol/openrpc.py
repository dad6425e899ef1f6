"""The control methods as an OpenRPC document, made from their request and result types."""

from importlib.metadata import version
from typing import Any

from pydantic import TypeAdapter

from acqd.protocol.requests import REQUESTS

_REFERENCE = "#/components/schemas/{model}"


def openrpc_document() -> dict[str, Any]:
    methods = []
    schemas: dict[str, Any] = {}
    for name, request in REQUESTS.items():
        given = request.model_json_schema(ref_template=_REFERENCE)
        result = TypeAdapter(request.result_type).json_schema(ref_template=_REFERENCE)
        schemas |= given.pop("$defs", {}) | result.pop("$defs", {})
        if "title" in result:  # most methods share one result
            schemas[result["title"]] = result
            result = {"$ref": _REFERENCE.format(model=result["title"])}
        params = [
            {"name": key, "required": key in given.get("required", ()), "schema": schema}
            for key, schema in given["properties"].items()
        ]
        method = {"name": name, "summary": given["description"], "params": params}
        methods.append(method | {"result": {"name": "result", "schema": result}})
    info = {"title": "acqd", "version": version("acqd")}
    components = {"schemas": schemas}
    return {"openrpc": "1.3.2", "info": info, "methods": methods, "components": components}
