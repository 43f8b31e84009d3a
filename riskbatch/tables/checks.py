"""Checks of cells against their columns' declarations."""

import difflib
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Floats
from riskbatch.tables.limits import MOST_LIST_ENTRIES
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import Column

_HIGH_PD = 0.1
_CHOICES_LISTED = 6


def suggestion(word: str, known: Iterable[str]) -> str:
    """The mend for an unknown word: the nearest known one, or all of them."""
    known = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"use one of: {', '.join(known)}"


def sound_rows(count: int, findings: Iterable[Finding]) -> Flags:
    """A flag for each of `count` rows: true if none of the findings concerns it."""
    sound = np.ones(count, dtype=np.bool_)
    for finding in findings:
        sound[finding.rows] = False
    return sound


def check_columns(rows: Rows, columns: Iterable[Column]) -> list[Finding]:
    """Findings for required cells that are empty, and values that are not finite, in range or among the choices."""
    findings = []
    for column in columns:
        if column.required and (not rows.has(column.name) or rows.table[column.name].null_count):
            findings.append(Finding(~rows.filled(column.name), column.name, f"is missing; give {column.description}"))
        for name in filter(rows.has, filter(column.covers, rows.names)):
            findings.extend(_check_cells(rows, name, column))
    return [finding for finding in findings if finding.rows.any()]


def _check_cells(rows: Rows, name: str, column: Column) -> Iterator[Finding]:
    if column.kind in ("number", "integer"):
        # An empty cell is NaN here, and NaN spreads to both extremes.
        values = rows.table[name].to_numpy()
        extremes = np.array([values.min(), values.max()])
        if not (np.isfinite(extremes) & column.range.holds(extremes)).all():
            yield from _check_numbers(rows, name, column)
    elif column.kind in ("numbers", "matrix"):
        yield from _check_lists(rows, name, column)
    elif column.choices:
        codes, labels = rows.codes(name)
        for code, label in enumerate(labels):
            if label not in column.choices:
                mend = suggestion(label, column.choices)
                if mend.endswith("?") and len(column.choices) <= _CHOICES_LISTED:
                    mend += f" The choices are {', '.join(column.choices)}"
                yield Finding(codes == code, name, f"is not known; {mend}")


def are_strays(values: Floats, *, is_loss: bool) -> bool:
    """Whether those above 1 among some positive shares are slips, and no sign that all are in percent.

    They must be the fewer. Sound PDs in percent are often below 1 too, so there they must also stand apart.
    """
    above, rest = values[values > 1], values[values <= 1]
    if not 0 < len(above) < len(rest):
        return False
    return bool(is_loss or (np.median(rest) < _HIGH_PD and (len(above) == 1 or above.min() > 5 * rest.max())))


def _check_numbers(rows: Rows, name: str, column: Column) -> Iterator[Finding]:
    values, filled = rows.numbers(name), rows.filled(name)
    finite = np.isfinite(values)
    yield Finding(filled & ~finite, name, f"is not a finite number; give {column.description}")
    outside = finite & ~column.range.holds(values)
    if outside.any() and column.range.high <= 1 and column.unit in ("probability", "fraction"):
        above, usual = outside & (values > 1) & (values <= 10_000), values[finite & (values > 0)]
        if are_strays(usual, is_loss=column.unit == "fraction"):
            rest = usual[usual <= 1]
            reason = (
                f"is out of range; it must be {column.range}. Only {len(usual) - len(rest):,} of {len(usual):,} cells "
                f"lie above 1 and the rest are at most {rest.max():g}, so write it as a decimal, not a percentage"
            )
        else:
            unit, words = ("bp", "basis points") if (values[above] > 100).any() else ("percent", "a percentage")
            reason = f"is above 1 and looks like {words}; write it as a decimal"
            reason += f', or set units = {{ {name} = "{unit}" }} for this input' * (not rows.schema.matrix)
        yield Finding(above, name, reason)
        outside &= ~above
    yield Finding(outside, name, f"is out of range; it must be {column.range}")


def _check_lists(rows: Rows, name: str, column: Column) -> Iterator[Finding]:
    def is_sound(cell: list[float] | list[list[float]]) -> bool:
        try:
            values = np.array(cell, dtype=np.float64)
        except ValueError:
            return False
        square = column.kind == "numbers" or values.shape == (len(cell), len(cell))
        return square and values.size > 0 and bool(np.all(np.isfinite(values) & column.range.holds(values)))

    is_long = pc.greater(pc.list_value_length(rows.table[name]), MOST_LIST_ENTRIES).fill_null(False)
    yield Finding(is_long.to_numpy(), name, f"is longer than the limit of {MOST_LIST_ENTRIES} entries; shorten it")
    cells = pc.if_else(is_long, None, rows.table[name]).to_pylist()
    wrong = np.array([cell is not None and not is_sound(cell) for cell in cells])
    shape = "list" if column.kind == "numbers" else "square matrix"
    yield Finding(wrong, name, f"must be a {shape} of finite numbers (range: {column.range})")
