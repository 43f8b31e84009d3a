"""Every obligor model, and which of them each row uses."""

from functools import cache

import numpy as np

from riskbatch.arrays import Flags, Integers
from riskbatch.models.model import Model
from riskbatch.tables.checks import suggestion
from riskbatch.tables.discovery import declared_in
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import Column, TableSchema


@cache
def all_models() -> dict[str, Model]:
    """Every obligor model that a module of this package lists in its `MODELS`, by name."""
    return declared_in("riskbatch.models", "MODELS")


def model_tables() -> tuple[TableSchema, ...]:
    """The schemas of the further inputs that models read, each once."""
    return tuple({table.name: table for model in all_models().values() for table in model.tables}.values())


def rows_with(rows: Rows, *columns: Column) -> Flags:
    """For each row, whether it fills one of the columns or any of their tenors."""
    filled = np.zeros(len(rows), dtype=np.bool_)
    for column in columns:
        for name in filter(column.covers, rows.names):
            filled |= rows.filled(name)
    return filled


def select_models(rows: Rows) -> tuple[list[tuple[Model, Integers]], list[Finding]]:
    """Each model in use with the positions of its rows, and the rows for which none can be chosen."""
    models = all_models()
    codes, names = rows.codes("model")
    chosen = {name: codes == code for code, name in enumerate(names)}
    findings = [
        Finding(chosen.pop(name), "model", f"is not a known model; {suggestion(name, models)}")
        for name in names
        if name not in models
    ]
    if (codes < 0).any():
        implied, unclear = _imply_models(rows, codes < 0)
        chosen |= {name: mask | chosen.get(name, False) for name, mask in implied.items()}
        findings += unclear
    return [(models[name], np.flatnonzero(mask)) for name, mask in sorted(chosen.items()) if mask.any()], findings


def _imply_models(rows: Rows, unnamed: Flags) -> tuple[dict[str, Flags], list[Finding]]:
    selectable = [model for model in all_models().values() if model.selected_by]
    implied = {
        model.name: unnamed & rows_with(rows, *model.selectors)
        for model in selectable
        if any(column.covers(name) for column in model.selectors for name in rows.names)
    }
    # A rating is a label on any row, and selects its model only when nothing else does.
    rated = implied.pop("rating", None)
    candidates = sum(implied.values(), np.zeros(len(rows), np.int8))
    # Columns of a model that must be named, beside a PD, leave it open which was meant.
    own = [column for model in selectable for column in model.columns]
    usual = {column.name for column in (*own, *rows.schema.columns)}
    others = {name for name in rows.names if name not in usual and rows.has(name)}
    foreign = [column.name for column in rows.schema.all_columns if column.name in others and column.required]
    findings = []
    clear = unnamed & (candidates <= 1)
    for name in dict.fromkeys(foreign):
        stray = clear & rows.filled(name)
        findings.append(Finding(stray, name, "belongs to a model that must be named; fill the column `model`"))
        clear &= ~stray
    if (several := candidates > 1).any():
        rivals = ", ".join(name for name, mask in implied.items() if (mask & several).any())
        findings.append(Finding(several, "model", f"is missing and the row fits several ({rivals}); name one"))
    if rated is not None:
        implied["rating"] = rated & (candidates == 0)
    implied = {name: mask & clear for name, mask in implied.items()}
    bare = clear & ~np.any(list(implied.values()), axis=0)
    mend = "give pd, hazard_rate, pd_1y, cds_spread_5y or rating, or name a model"
    findings.append(Finding(bare, "model", f"the row has no default probability; {mend}"))
    return implied, [finding for finding in findings if finding.rows.any()]
