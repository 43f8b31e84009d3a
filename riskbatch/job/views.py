"""One job's own view of a declared table: the columns that its switches let in, and those that it names."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from typing import Any

from riskbatch.job.inputs import on_date
from riskbatch.job.job import Job
from riskbatch.job.labels import TAPE, labelled, named_labels
from riskbatch.job.settings import Settings
from riskbatch.reading.source import JobFacts, View
from riskbatch.tables.schema import Column, TableSchema


def view_of(job: Job, schema: TableSchema) -> View:
    """How the job reads its input of this table. What it says of a switched-off column has no effect."""
    own, layout = switched(schema, job.settings), on_date(job.inputs[schema.name].layout, job.as_of)

    def is_read(name: str) -> bool:
        return own.column(name) is not None or not any(column.covers(name) for column in own.switched_off)

    def in_force(by_column: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in by_column.items() if is_read(name)}

    day, currency = _setting(job.settings, "market.date"), _setting(job.settings, "market.currency")
    view = View(
        own,
        replace(
            layout,
            columns=in_force(layout.columns),
            units=in_force(layout.units),
            defaults=in_force(layout.defaults),
            labels=in_force(layout.labels),
        ),
        JobFacts(
            valuation_date=day if isinstance(day, date) or day is None else job.as_of,
            currency=currency and "".join(currency.upper().split()),
            dormant_headers={name: header for name, header in layout.columns.items() if not is_read(name)},
        ),
    )
    return labelled(view, layout, named_labels(job.settings.model_dump())) if schema.name == TAPE else view


def switched(schema: TableSchema, settings: Settings) -> TableSchema:
    """The table with only the columns that these settings let in, and the others as its `switched_off`."""
    switches = {switch for column in schema.all_columns if column.switch for switch in column.switches}
    on = {switch for switch in switches if is_on(switch, settings)}

    def is_read(column: Column) -> bool:
        return not column.switch or not on.isdisjoint(column.switches)

    if not (off := tuple(column for column in schema.all_columns if not is_read(column))):
        return schema
    variants = tuple(
        own if all(map(is_read, own.columns)) else replace(own, columns=tuple(filter(is_read, own.columns)))
        for own in schema.variants
    )
    return replace(schema, columns=tuple(filter(is_read, schema.columns)), variants=variants, switched_off=off)


def is_on(switch: str, settings: Settings) -> bool:
    """Whether the settings give a key such as `market.date`, or agree with a line such as `method.name = "auto"`."""
    key, _, wanted = switch.partition(" = ")
    value = _setting(settings, key)
    return bool(value == tomllib.loads(f"value = {wanted}")["value"] if wanted else value)


def _setting(settings: Settings, key: str) -> Any:
    section, name = key.split(".")
    return dict(getattr(settings, section)).get(name)
