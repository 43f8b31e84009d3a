"""The `factors` input: the correlations of the sectors' factors."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.tables.checks import check_columns, suggestion
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import CORRELATION, Column, TableSchema

FACTORS = TableSchema(
    name="factors",
    summary="The correlation of each pair of sectors' factors, for the copulas gaussian and student_t.",
    columns=(Column("label", "the sector, as the obligors name it", kind="text"),),
    id_column="label",
    matrix=True,
)
_ROUNDING = 1e-8
_SECTORS_NAMED = 6


def factor_sectors(rows: Rows) -> list[str]:
    """The sectors of the `factors` input, in the order of its header."""
    return [name for name in rows.names if name != "label"]


def factor_correlations(rows: Rows, sectors: list[str]) -> Floats:
    """The correlations of a checked `factors` input, as these sectors by these sectors."""
    places = {label: position for position, label in enumerate(rows.objects("label"))}
    columns = np.column_stack([rows.numbers(sector) for sector in sectors])
    return columns[[places[sector] for sector in sectors]]


def mixing_matrix(correlations: Floats) -> Floats:
    """The symmetric square root of the correlations, sectors by sectors, with rows scaled to length 1.

    It exists for a singular matrix too, and changes little when the matrix does.
    """
    variances, axes = np.linalg.eigh((correlations + correlations.T) / 2)
    root = (axes * np.sqrt(np.where(variances > 1e-12, variances, 0.0))) @ axes.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def check_factors(rows: Rows) -> list[Problem]:
    """The errors of the `factors` input; none if it is a labelled, positive semidefinite correlation matrix."""
    sectors = factor_sectors(rows)
    file = rows.file
    if not sectors:
        return [Problem("needs a column of sectors, then a column for each sector", file)]
    cells = [Column(sector, "a correlation", "fraction", CORRELATION) for sector in sectors]
    findings = check_columns(_without_rounding(rows, sectors), [*FACTORS.columns, *cells])
    if problems := rows.problems(findings or _check_labels(rows, sectors)):
        return problems
    labels = list(rows.objects("label"))
    if missing := [sector for sector in sectors if sector not in labels]:
        return [Problem("has no row; add one that starts with this sector", file, column=name) for name in missing]
    matrix = factor_correlations(rows, labels)
    return rows.problems(_check_symmetry(matrix, labels)) or _check_definite(matrix, labels, file)


def _without_rounding(rows: Rows, sectors: list[str]) -> Rows:
    """A computed correlation of 1 may lie a few bits above it."""
    table = rows.table
    for sector in sectors:
        values = rows.numbers(sector)
        if rows.filled(sector).all() and 1 < np.abs(values).max(initial=0) <= 1 + _ROUNDING:
            table = table.set_column(table.column_names.index(sector), sector, [values.clip(-1, 1)])
    return Rows(rows.schema, table)


def _check_labels(rows: Rows, sectors: list[str]) -> Iterator[Finding]:
    codes, labels = rows.codes("label")
    yield Finding(np.bincount(codes)[codes] > 1, "label", "has more than one row; keep one")
    for code, label in enumerate(labels):
        if label not in sectors:
            yield Finding(codes == code, "label", f"has no column in the header; {suggestion(label, sectors)}")


def _check_symmetry(matrix: Floats, labels: list[str]) -> Iterator[Finding]:
    for row in np.flatnonzero(np.abs(matrix.diagonal() - 1) > _ROUNDING):
        yield Finding(np.array([row]), labels[row], "must be 1: give correlations, not covariances")
    for row, column in np.argwhere(np.tril(np.abs(matrix - matrix.T) > _ROUNDING)):
        reason = f"differs from {matrix[column, row]:g} in the row of {labels[column]!r}; make the matrix symmetric"
        yield Finding(np.array([row]), labels[column], reason)


def _check_definite(matrix: Floats, labels: list[str], file: str) -> list[Problem]:
    variances, axes = np.linalg.eigh(matrix)
    if variances[0] >= -_ROUNDING * len(labels):
        return []
    weights = np.abs(axes[:, 0])
    most = [at for at in np.argsort(-weights.round(9), kind="stable") if weights[at] > 0.3 * weights.max()]
    named = ", ".join(repr(labels[at]) for at in most[:_SECTORS_NAMED])
    reason = (
        f"is not positive semidefinite (its smallest eigenvalue is {variances[0]:.3g}), so no factors have these "
        f"correlations; the conflict lies mostly among {named}. Mend those, or give the matrix with more digits"
    )
    return [Problem(reason, file)]
