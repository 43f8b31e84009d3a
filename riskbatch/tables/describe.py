"""Declarations as rows of text, for people, and as JSON Schema, for programs."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

from riskbatch.tables.schema import ANY, Column, TableSchema

Json = dict[str, Any]

JSON_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_INPUT_HEADERS = ("column", "type", "unit", "range", "if empty", "meaning")
_RESULT_HEADERS = ("column", "type", "unit", "meaning")
_KINDS = {"numbers": "list of numbers", "flag": "true or false"}
_JSON_TYPES = {"number": "number", "integer": "integer", "text": "string", "flag": "boolean", "date": "string"}


def column_grid(columns: Iterable[Column], *, is_input: bool) -> tuple[tuple[str, ...], list[list[str]]]:
    """The headers of a listing of declared columns, and its rows of text, one for each column."""
    headers = _INPUT_HEADERS if is_input else _RESULT_HEADERS
    return headers, [[facts[header] for header in headers] for facts in map(_facts, columns)]


def _facts(column: Column) -> dict[str, str]:
    if column.default is None:
        if_empty = "required" if column.required else "optional"
    else:
        if_empty = f"{column.default:g}" if isinstance(column.default, float) else str(column.default).lower()
    return {
        "column": f"{column.name}_1y, {column.name}_6m, ..." if column.by_tenor else column.name,
        "type": _KINDS.get(column.kind, column.kind),
        "unit": column.unit,
        "range": ", ".join(column.choices) or ("" if column.range == ANY else str(column.range)),
        "if empty": if_empty,
        "meaning": column.description + _condition(column),
    }


def _condition(column: Column) -> str:
    return f"; read only with {' or '.join(column.switches)}" if column.switches else ""


def cell_schema(column: Column, *, nullable: bool = False) -> Json:
    """The JSON Schema of one cell of the column; `nullable` admits an empty one."""
    limits = column.range
    bounds = {
        "exclusiveMinimum" if limits.low_open else "minimum": limits.low,
        "exclusiveMaximum" if limits.high_open else "maximum": limits.high,
    }
    cell: Json = {"type": _JSON_TYPES.get(column.kind, "number")}
    cell |= {keyword: bound for keyword, bound in bounds.items() if math.isfinite(bound)}
    for _ in range({"numbers": 1, "matrix": 2}.get(column.kind, 0)):
        cell = {"type": "array", "items": cell}
    types = [cell["type"]]
    if column.kind == "number or word":
        types.append("string")
    if nullable:
        types.append("null")
    if len(types) > 1:
        cell["type"] = types
    if column.kind == "date":
        cell["format"] = "date"
    if column.choices:
        cell["enum"] = [*column.choices, None] if nullable else list(column.choices)
    if column.default is not None:
        cell["default"] = column.default
    unit = f" ({column.unit})" if column.unit else ""
    return {"description": column.description + unit + _condition(column), **cell}


def _object_schema(columns: Iterable[Column], *, is_input: bool = True) -> Json:
    schema: Json = {"properties": {}, "patternProperties": {}, "required": []}
    for column in columns:
        cell = cell_schema(column, nullable=not (is_input and column.required))
        if column.by_tenor:
            schema["patternProperties"][rf"^{re.escape(column.name)}_\d+(\.\d+)?[ym]$"] = cell
        else:
            schema["properties"][column.name] = cell
        if (column.required or not is_input) and not column.switches:
            schema["required"].append(column.name)
    return {keyword: value for keyword, value in schema.items() if value}


def row_schema(table: TableSchema, *, is_input: bool) -> Json:
    """The JSON Schema of one row. Each model's columns are under `$defs`, and bind the rows that name it."""
    schema: Json = {"$schema": JSON_DIALECT, "title": table.name, "description": table.summary, "type": "object"}
    if table.matrix:
        return schema | {"additionalProperties": {"type": ["number", "string"]}}
    schema |= _object_schema(table.columns, is_input=is_input)
    if table.variants:
        selectors = [c.name for c in table.columns if c.name in ("model", "contract")]
        schema["$defs"] = {v.name: {"description": v.summary, **_object_schema(v.columns)} for v in table.variants}
        rules = [
            {"if": {"properties": {key: {"const": name}}, "required": [key]}, "then": {"$ref": f"#/$defs/{name}"}}
            for key in selectors
            for name in schema["$defs"]
        ]
        schema |= {"allOf": rules} if rules else {}
    return schema


def json_text(schema: Json) -> str:
    """The schema as the text of its file in schemas/."""
    return json.dumps(schema, indent=2) + "\n"
