"""Matrices as they are published: with dashes, sums, rounded rows or only one triangle."""

import re

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags, Floats
from riskbatch.errors import Problem
from riskbatch.reading.convert import Conversion
from riskbatch.reading.source import MATRIX_LABEL

_SUM = re.compile(r"(?i)\W*(row |column |grand )?(totals?|sum(me|a|s)?|check|Σ)\W*")
_EXACT = 1e-3
"""Rows this close to their whole are taken as they are."""
_NOTABLE, _MOST_ROUNDING = 5e-3, 0.03


def complete_matrix(conversion: Conversion) -> Flags:
    """Fills the cells that the rest of the matrix determines, and flags the rows that belong to it."""
    columns = conversion.columns
    belongs = np.ones(len(conversion.cells.rows), dtype=np.bool_)
    if MATRIX_LABEL not in columns or len(columns) < 2 or not len(belongs):
        return belongs
    labels = [label or "" for label in columns[MATRIX_LABEL].to_pylist()]
    names = [name for name in columns if name != MATRIX_LABEL]
    cells = np.column_stack([columns[name].to_numpy() for name in names])
    is_empty = np.column_stack([columns[name].is_null().to_numpy() for name in names])
    if conversion.schema.name == "transitions":
        belongs = np.array([not _SUM.fullmatch(label) for label in labels])
        if len(names) > 2 and _holds_sums(names[-1], cells[belongs], labels):
            conversion.notes[names[-1]].append("sums, left out")
            del columns[names.pop()]
            cells, is_empty = cells[:, :-1], is_empty[:, :-1]
        _complete_rows(conversion, cells, is_empty & belongs[:, None])
    elif sorted(labels) == sorted(names):
        order = [labels.index(name) for name in names]
        square = cells[order]
        mirrored = np.where(np.eye(len(names), dtype=np.bool_), 1.0, square.T)
        cells[order] = np.where(is_empty[order], mirrored, square)
    for name, values, empty in zip(names, cells.T, is_empty.T, strict=True):
        columns[name] = pa.chunked_array([pa.array(values, mask=empty & np.isnan(values))])
    return belongs


def _holds_sums(name: str, cells: Floats, labels: list[str]) -> bool:
    sums = np.nansum(cells[:, :-1], axis=1)
    adds_up = np.allclose(sums, cells[:, -1], rtol=_MOST_ROUNDING) and np.allclose(sums, sums[:1], rtol=0.1)
    return bool(_SUM.fullmatch(name) or (adds_up and len(sums) > 1)) and name not in labels


def _complete_rows(conversion: Conversion, cells: Floats, is_empty: Flags) -> None:
    """In place. A row that sums to 1 or 100, as nearly as its digits allow, has zeros in its empty cells."""
    places = next((n for n in range(8) if np.allclose(cells.round(n), cells, 0, 1e-12, equal_nan=True)), 8)
    for at, row in enumerate(cells):
        total = np.nansum(row)
        whole = 100.0 if total > 10 else 1.0
        rounding = min(len(row) * 0.5 * 10.0**-places / whole, _MOST_ROUNDING)
        if not (gap := abs(total / whole - 1)) <= max(_EXACT, rounding) + 1e-12:
            continue
        row[is_empty[at]] = 0.0
        if gap > _EXACT:
            row *= whole / total
            conversion.notes[MATRIX_LABEL].append("rounded rows scaled to their whole")
        if gap > _NOTABLE:
            reason = f"sums to {total:.6g}, as rounding may explain, and is scaled to {whole:g}; check its cells"
            conversion.warnings.append(Problem(reason, row=int(conversion.cells.rows[at])))
