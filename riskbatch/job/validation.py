"""Sections of a job checked against their declarations, with a mend for each mistake."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from riskbatch.tables.checks import suggestion

Declared = TypeVar("Declared", bound=BaseModel)
_OTHER_SECTIONS = ("inputs",)


def validated(model: type[Declared], values: Mapping[str, Any], prefix: str = "") -> tuple[Declared | None, list[str]]:
    """The section, or None with a message for each mistake. `prefix` is the section's place in the job."""
    try:
        section = model.model_validate(values)
    except ValidationError as error:
        return None, [prefix + _message(model, mistake) for mistake in error.errors() if not _is_echo(mistake)]
    messages = [prefix + message for message in _flags_as_numbers(section, values)]
    return None if messages else section, messages


def _is_echo(mistake: Any) -> bool:
    """pydantic also calls a list too short when it has refused the list's entries."""
    return mistake["type"] == "too_short" and len(mistake["input"]) > 0


def _message(model: type[BaseModel], mistake: Any) -> str:
    keys = [key for key in mistake["loc"] if isinstance(key, str)]
    place, value = ".".join(keys), mistake["input"]
    match mistake["type"]:
        case "extra_forbidden":
            return f"{place} is not a known key; {_nearest_key(model, keys)}"
        case "value_error":
            return f"{place} = {value!r} {mistake['ctx']['error']}"
        case "missing":
            return f"{place} is missing"
        case "model_type" | "dict_type":
            return f"{place} = {value!r} must be a section of keys, such as [{place}]"
        case "tuple_type" | "list_type" | "too_short":
            return f"{place} = {value!r} must be a list with at least one entry, in square brackets"
        case "less_than" if mistake["ctx"]["lt"] == 1 and isinstance(value, int | float) and 1 < value < 100:
            return f"{place} = {value!r} looks like a percentage; write it as a decimal, {value / 100:g}"
    return f"{place} = {value!r} {mistake['msg'].replace('Input should', 'must', 1)}"


def _sections(model: type[BaseModel]) -> dict[str, type[BaseModel]]:
    kinds = {name: field.annotation for name, field in model.model_fields.items()}
    return {name: kind for name, kind in kinds.items() if isinstance(kind, type) and issubclass(kind, BaseModel)}


def _nearest_key(model: type[BaseModel], keys: list[str]) -> str:
    sections = _sections(model)
    if homes := [name for name, section in sections.items() if keys[-1] in section.model_fields]:
        return f"it belongs under [{homes[0]}]"
    for key in keys[:-1]:
        kind = model.model_fields[key].annotation
        model = _sections(model).get(key) or get_args(kind)[0]
    return suggestion(keys[-1], [*model.model_fields, *(_OTHER_SECTIONS if sections and len(keys) == 1 else ())])


def _flags_as_numbers(section: BaseModel, values: Mapping[str, Any]) -> Iterator[str]:
    """pydantic would read true as 1."""
    for key, value in values.items():
        read = getattr(section, key)
        if isinstance(read, BaseModel) and isinstance(value, Mapping):
            yield from (f"{key}.{message}" for message in _flags_as_numbers(read, value))
        elif isinstance(value, bool) and not isinstance(read, bool):
            yield f"{key} = {str(value).lower()} must be a number"
