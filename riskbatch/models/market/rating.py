"""Default curves by rating, from a table of one-year probabilities or from a transition matrix."""

import math
from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats, Values
from riskbatch.errors import Problem
from riskbatch.models.market.term_structures import curves_at, hazards_between_tenors
from riskbatch.models.market.transitions import (
    TRANSITIONS,
    check_transitions,
    matching_labels,
    rating_states,
    squeezed,
    yearly_default,
)
from riskbatch.models.model import Context, ExitCurves, HazardCurves, Model
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Parameters, Rows
from riskbatch.tables.schema import ZERO_TO_ONE, Column, TableSchema

RATINGS = TableSchema(
    name="ratings",
    summary="The one-year default probability of each rating.",
    columns=(
        Column("rating", "the rating, as the obligors name it", kind="text"),
        Column("pd", "the probability of default within one year", "probability", ZERO_TO_ONE),
    ),
    id_column="rating",
)


def _check_ratings(rows: Rows) -> list[Problem]:
    labels = [squeezed(label) for label in rows.objects("rating", "")]
    repeated = np.array([bool(label) and labels.count(label) > 1 for label in labels], dtype=np.bool_)
    repeats = Finding(repeated, "rating", "has more than one row; keep one")
    return rows.problems([*check_columns(rows, RATINGS.columns), repeats])


def _check_tables(context: Context) -> list[Problem]:
    checks = {"ratings": _check_ratings, "transitions": check_transitions}
    return [problem for name in checks if name in context.tables for problem in checks[name](context.tables[name])]


def _known_ratings(context: Context) -> list[str]:
    if "ratings" in context.tables:
        return list(context.tables["ratings"].objects("rating"))
    return rating_states(context.tables["transitions"])


def _matches(ratings: Values, known: list[str]) -> dict[str, list[int]]:
    return {label: matching_labels(label, known) for label in dict.fromkeys(ratings)}


def _check_rating(parameters: Parameters, context: Context) -> Iterator[Finding]:
    ratings = parameters["rating"]
    sources = [name for name in ("ratings", "transitions") if name in context.tables]
    if context.settings.measures.loss == "migration":
        sources = sources[:1]  # the matrix is there for the moves, so `ratings` may give the PDs
    if len(sources) != 1:
        reason = (
            "could be read from both of the inputs `ratings` and `transitions`; give the job one of them"
            if sources
            else "gives no default probability by itself; add the input `ratings` or `transitions`, or give pd"
        )
        yield Finding(np.arange(len(ratings)), "rating", reason)
    elif not _check_tables(context):  # A broken table is reported once, not again for each obligor.
        known = _known_ratings(context)
        for label, found in _matches(ratings, known).items():
            if len(found) != 1:
                choices = ", ".join([known[index] for index in found] or sorted(known))
                fault = "fits several ratings of" if found else "is not in"
                yield Finding(ratings == label, "rating", f"{fault} the input `{sources[0]}`; use one of: {choices}")


def _hazards(parameters: Parameters, until: float, context: Context) -> HazardCurves:
    if "ratings" in context.tables:
        default = context.tables["ratings"].numbers("pd")[:, None]
    else:
        default = yearly_default(context.tables["transitions"], math.ceil(until))
    matches = _matches(parameters["rating"], _known_ratings(context))
    states = [matches[label][0] for label in parameters["rating"]]
    return hazards_between_tenors(np.arange(1.0, default.shape[1] + 1), default[states])


def _rating(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    return curves_at(_hazards(parameters, times.max(), context), times)


MODELS = (
    Model(
        name="rating",
        summary="The default curve of the row's rating, from the input `ratings` or `transitions`.",
        columns=(Column("rating", "the obligor's rating", kind="text"),),
        curves=_rating,
        hazards=_hazards,
        check=_check_rating,
        selected_by="rating",
        tables=(RATINGS, TRANSITIONS),
        check_tables=_check_tables,
    ),
)
