"""Columns of the tape that a job names, as factors or as segments. Their cells are labels."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from riskbatch.reading.header_words import folded
from riskbatch.reading.headers import Matcher
from riskbatch.reading.source import Layout, View
from riskbatch.tables.rows import FILE, ROW
from riskbatch.tables.schema import Column, TableSchema

TAPE = "obligors"
_LISTS = (("dependence", "factor_columns"), ("measures", "segments"))
_BY_COLUMN = ("columns", "defaults", "labels")


def named_labels(sections: Mapping[str, Any]) -> list[str]:
    """The distinct columns that a job's sections name. The sections need not have been checked."""
    lists = [own.get(key) for section, key in _LISTS if isinstance(own := sections.get(section), Mapping)]
    names = (name for own in lists if isinstance(own, list | tuple) for name in own)
    return list(dict.fromkeys(name for name in names if isinstance(name, str) and name.strip()))


def with_label_columns(schema: TableSchema, names: Iterable[str]) -> TableSchema:
    """The table with an optional text column for each of these names that it lacks."""
    added = tuple(name for name in names if schema.column(name) is None)
    columns = (Column(name, "a label that the job names", kind="text", optional=True) for name in added)
    return replace(schema, columns=(*schema.columns, *columns), plain_labels=schema.plain_labels + added)


def labelled(view: View, given: Layout, names: Iterable[str]) -> View:
    """The view of the tape with these columns too. `given` is the layout before anything was switched off."""
    schema, layout = view.schema, view.layout
    for name in names:
        column = _column_for(name, schema, given)
        keys = {key: dict(getattr(layout, key)) for key in _BY_COLUMN}
        if column != name:
            for key, by_column in keys.items():
                by_column.pop(name, None)
                if name in getattr(given, key):
                    by_column[column] = getattr(given, key)[name]
            if schema.column(column) is None and name not in given.defaults:
                keys["columns"].setdefault(column, name)
        layout = replace(layout, columns=keys["columns"], defaults=keys["defaults"], labels=keys["labels"])
        schema = replace(with_label_columns(schema, [column]), labels=(*schema.labels, (name, column)))
    return view._replace(schema=schema, layout=layout)


def _column_for(name: str, schema: TableSchema, layout: Layout) -> str:
    """The column that holds the labels: a new one, or the one of ours that is read from that header anyway."""
    if schema.column(name) is not None:
        return name
    every = replace(schema, columns=(*schema.columns, *schema.switched_off))
    meaning = Matcher(every, Layout()).meaning(name)
    if meaning is None and name not in (FILE, ROW):
        return name
    if meaning is not None and schema.column(meaning) is not None and name not in layout.columns:
        is_ignored = folded(name) in map(folded, layout.ignore)
        if folded(layout.columns.get(meaning, name)) == folded(name) and not is_ignored:
            return meaning
    # Under its own name, a switched-off column such as `undrawn` would take effect.
    return f"{name} label"
