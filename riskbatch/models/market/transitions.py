"""The `transitions` input: a one-year matrix between ratings, whose last state is default."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import NOT_NEGATIVE, Column, TableSchema

TRANSITIONS = TableSchema(
    name="transitions",
    summary="One-year probabilities of moving from the row's rating to the column's; the last state is default.",
    columns=(Column("label", "the rating at the start of the year", kind="text"),),
    id_column="label",
    matrix=True,
)
_WITHDRAWN = ("nr", "wr")
_WITHDRAWN_IF_LAST = (*_WITHDRAWN, "wd", "withdrawn", "notrated", "unrated")
"""Before default's column such a state may be a rating like any other."""
_DEFAULT = re.compile(r"(?i)[sr]?d|def(ault(ed)?)?")
_LOWEST_RATING = re.compile(r"(?i)(ccc|caa)[-+/_ac\d]*")
_SUM_TOLERANCE = 1e-3 + 1e-12


def squeezed(label: str) -> str:
    """The label without its white space."""
    return "".join(label.split())


def matching_labels(label: str, known: Sequence[str]) -> list[int]:
    """Where `label` stands in `known`, regardless of spaces; and of case, unless a label matches with it."""
    wanted, labels = squeezed(label), [squeezed(name) for name in known]
    same_case = [index for index, name in enumerate(labels) if name == wanted]
    return same_case or [index for index, name in enumerate(labels) if name.casefold() == wanted.casefold()]


def _means_withdrawn(label: str) -> bool:
    return squeezed(label).replace(".", "").casefold() in _WITHDRAWN_IF_LAST


def _headers(rows: Rows) -> list[str]:
    return [name for name in rows.names if name != "label"]


def rating_states(rows: Rows) -> list[str]:
    """The ratings in the order of the header, default last."""
    states = [name for name in _headers(rows) if squeezed(name).casefold() not in _WITHDRAWN]
    while states and _means_withdrawn(states[-1]):
        states.pop()
    return states


def _state_of_rows(rows: Rows) -> list[int | None]:
    states = rating_states(rows)
    matches = [matching_labels(label, states) for label in rows.objects("label", "")]
    return [found[0] if len(found) == 1 else None for found in matches]


def _cells(rows: Rows, names: list[str]) -> Floats:
    return np.column_stack([rows.numbers(name) for name in names])


def check_transitions(rows: Rows) -> list[Problem]:
    """The errors of the `transitions` input: in its cells, its labels, its sums and the place of default."""
    states, file = rating_states(rows), rows.file
    if len(states) < 2:
        return [Problem("needs a column of labels, then a column for each rating and last one for default", file)]
    cells = [Column(name, "a probability, or 0", range=NOT_NEGATIVE) for name in _headers(rows)]
    if findings := check_columns(rows, [*TRANSITIONS.columns, *cells]):
        return rows.problems(findings)
    placed = _state_of_rows(rows)
    if reason := _why_not_default(rows, placed):
        return [Problem(f"is the last state, and so stands for default, but {reason}", file, column=states[-1])]
    return rows.problems([*_check_labels(rows, placed), *_check_sums(rows, placed)]) + [
        Problem("has no row; add one that starts with this rating", file, column=state)
        for index, state in enumerate(states[:-1])
        if index not in placed
    ]


def _why_not_default(rows: Rows, placed: list[int | None]) -> str | None:
    states = rating_states(rows)
    *ratings, last = map(squeezed, states)
    if _LOWEST_RATING.fullmatch(last) and len(ratings) not in placed:
        return "it is a rating; add a last column for default, or a row that never leaves it if it does count as one"
    for state, moves in zip(placed, _cells(rows, states), strict=True):
        is_final = state is not None and state < len(ratings) and 0 < moves[state] == moves.sum()
        if state is not None and is_final and _DEFAULT.fullmatch(ratings[state]) and not _DEFAULT.fullmatch(last):
            return f"{states[state]!r} is default; make that the last column, or head this one NR if it is no default"
    return None


def _check_labels(rows: Rows, placed: list[int | None]) -> Iterator[Finding]:
    withdrawn = np.array([_means_withdrawn(label) for label in rows.objects("label")], dtype=np.bool_)
    unknown = np.array([state is None for state in placed], dtype=np.bool_)
    repeated = np.array([placed.count(state) > 1 for state in placed], dtype=np.bool_)
    known = ", ".join(rating_states(rows))
    yield Finding(unknown & ~withdrawn, "label", f"does not match one column of the header; use one of: {known}")
    yield Finding(repeated & ~unknown, "label", "has more than one row; keep one")


def _check_sums(rows: Rows, placed: list[int | None]) -> Iterator[Finding]:
    states = rating_states(rows)
    totals, rated = _cells(rows, _headers(rows)).sum(axis=1), _cells(rows, states)
    for position, (state, total) in enumerate(zip(placed, totals, strict=True)):
        if state is None:
            continue
        row = np.array([position])
        if min(abs(total - 1), abs(total / 100 - 1)) > _SUM_TOLERANCE:
            yield Finding(row, None, f"sums to {total:.6g}; a row must sum to 1 or to 100, within 0.1%")
        elif not rated[position].any():
            yield Finding(row, None, "is withdrawn for certain; give its moves to the other ratings")
        elif state == len(states) - 1 and rated[position, :-1].any():
            yield Finding(row, None, "is the last state, default, and must never be left; make default the last column")


def one_year_matrix(rows: Rows) -> Floats:
    """The probabilities of a checked matrix, [state today, state in a year], with withdrawn ratings spread."""
    states = rating_states(rows)
    matrix = np.eye(len(states))
    for state, moves in zip(_state_of_rows(rows), _cells(rows, states), strict=True):
        if state is not None:
            matrix[state] = moves / moves.sum()
    return matrix


def yearly_default(rows: Rows, years: int) -> Floats:
    """Cumulative default probabilities of a checked matrix, as states by the years 1 to `years`."""
    matrix = one_year_matrix(rows)
    default = [matrix[:, -1]]
    for _ in range(years - 1):
        default.append(np.minimum(matrix @ default[-1], 1.0))
    return np.column_stack(default)
