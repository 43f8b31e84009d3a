"""Result tables as columns of text."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from riskbatch.cli.terminal import show_grid
from riskbatch.report.formatting import rounded
from riskbatch.tables.schema import Column
from riskbatch.text import printable

_DIGITS = 6
_LONGEST_ID = 40
_SCALED = {
    "par_spread": ("par spread (bp)", 1e4),
    "upfront": ("upfront (%)", 100.0),
    "accrued": ("accrued (%)", 100.0),
    "expected_loss_fraction": ("mean loss (%)", 100.0),
}
_SHORT = {
    "attachment": "from",
    "detachment": "to",
    "maturity": "years",
    "nth_to_default": "nth",
    "segment_column": "column",
}
_KEYS = ("level", "parameter", "tenor", "asset_class", "segment_column", "segment")
"""With the ids, what tells rows apart."""
_TERMS = ("time", "level", "attachment", "detachment", "maturity", "tenor")
"""Given by the user, and shown as given."""
_YEARS = ("time", "maturity")
"""Those that come from dates have endless decimals, and four tell one day from the next."""


def show_figures(title: str, table: pa.Table, columns: Sequence[Column]) -> None:
    """Prints those of the columns that are not empty, with an error only where it is large enough to matter."""
    columns = _filled(table, columns)
    cells = zip(*(_cells(table, column) for column in columns), strict=True)
    show_grid(title, list(map(_header, columns)), cells, [column.kind != "text" for column in columns])


def show_side_by_side(title: str, tables: Mapping[str, pa.Table], columns: Sequence[Column]) -> None:
    """Prints tables given by scenario: a column for each, and a line for each figure of each row."""
    whole = pa.concat_tables(tables.values())
    columns = _filled(whole, columns)
    keys = [c for c in columns if c.name.endswith("_id") or c.name in _KEYS]
    cells = {column.name: _cells(whole, column) for column in columns}
    exact = whole.select([column.name for column in keys]).to_pylist()
    # Rows are matched by their keys, never by their place alone.
    places: dict[tuple[Any, ...], dict[str, int]] = {}
    seen: Counter[tuple[Any, ...]] = Counter()
    for at, scenario in enumerate(whole["scenario"].to_pylist()):
        key = tuple(exact[at].values()) if keys else ()
        seen[scenario, key] += 1
        places.setdefault((key, seen[scenario, key]), {})[scenario] = at
    lines = []
    for row in places.values():
        labels = [cells[column.name][min(row.values())] for column in keys]
        for column in (column for column in columns if column not in keys):
            figures = [cells[column.name][row[scenario]] if scenario in row else "" for scenario in tables]
            is_given = column.kind == "text" or column.name in _TERMS
            if any(figures) and not (is_given and len(set(figures)) == 1):
                lines.append([*labels, _header(column), *figures])
                labels = [""] * len(keys)
    headers = [*map(_header, keys), "", *(printable(scenario, _LONGEST_ID) for scenario in tables)]
    show_grid(title, headers, lines, [False] * (len(keys) + 1) + [True] * len(tables))


def _filled(table: pa.Table, columns: Sequence[Column]) -> list[Column]:
    return [c for c in columns if not c.name.endswith("_error") and table[c.name].null_count < table.num_rows]


def _header(column: Column) -> str:
    name = _SCALED[column.name][0] if column.name in _SCALED else _SHORT.get(column.name, column.name)
    return name.removesuffix("_id").replace("_", " ")


def _cells(table: pa.Table, column: Column) -> list[str]:
    values: list[Any] = table[column.name].to_pylist()
    if column.kind != "number":
        return ["" if value is None else printable(str(value), _LONGEST_ID) for value in values]
    if column.name in _YEARS:
        values = [value and (round(value, 4) or value) for value in values]
    if column.name in _TERMS:
        return ["" if value is None else f"{value:.12g}" for value in values]
    error = f"{column.name}_error"
    errors = table[error].to_pylist() if error in table.column_names else [None] * len(values)
    scale = _SCALED.get(column.name, ("", 1.0))[1]
    if column.name in _SCALED:
        decimals = 2
    else:
        largest = max((abs(value) for value in values if value and math.isfinite(value)), default=1.0)
        decimals = min(max(0, _DIGITS - 1 - math.floor(math.log10(largest))), 8)
    return [
        "" if value is None else _figure(value * scale, (error or 0.0) * scale, decimals)
        for value, error in zip(values, errors, strict=True)
    ]


def _figure(value: float, error: float, decimals: int) -> str:
    if not math.isfinite(value):
        return str(value)
    is_tiny = 0 < abs(value) < 10.0 ** (1 - decimals)  # it keeps three digits of its own
    shown = rounded(value, error, 2 - math.floor(math.log10(abs(value))) if is_tiny else decimals)
    form = ".3g" if is_tiny else f",.{shown.decimals}f"
    return format(shown.value, form) + ("" if shown.error is None else f" +- {shown.error:{form}}")
