"""The `pairs` input: which obligors a pair names, and whether their joint default can be computed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Integers
from riskbatch.job.settings import TIME_SLACK
from riskbatch.models.firm_value.clocks import CLOCKS
from riskbatch.models.obligors import PORTFOLIO_ID
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import CORRELATION, Column, TableSchema

PAIRS = TableSchema(
    name="pairs",
    summary="Pairs of obligors of one portfolio whose joint default is wanted.",
    columns=(
        PORTFOLIO_ID,
        Column("pair_id", "an id that is unique within the portfolio", kind="text"),
        Column("first_id", "the obligor_id of one firm", kind="text"),
        Column("second_id", "the obligor_id of the other firm", kind="text"),
        Column("correlation", "the correlation of the firms' Brownian motions", "fraction", CORRELATION),
    ),
    id_column="pair_id",
    group_column="portfolio_id",
)
PAIR_MODELS = ("black_cox", "cir_clock", "gamma_clock", "inverse_gaussian_clock", "ou_clock")
"""The other clocks have readings of positive probability, which a density misses."""
_SIDES = ("first_id", "second_id")


class PairPositions(NamedTuple):
    """The positions among the obligors of each pair's firms; -1 for an id that is not there."""

    first: Integers
    second: Integers


def find_members(pairs: Rows, obligors: Rows) -> PairPositions:
    """The positions in `obligors` of each pair's two firms. Any loan of an obligor stands for it."""
    keys = zip(obligors.objects("portfolio_id"), obligors.objects("obligor_id"), strict=True)
    places = {key: position for position, key in enumerate(keys) if key[1] is not None}

    def side(column: str) -> Integers:
        wanted = zip(pairs.objects("portfolio_id"), pairs.objects(column), strict=True)
        found = [places.get((group, name), places.get((None, name), -1)) for group, name in wanted]
        return np.array(found, dtype=np.int64)

    return PairPositions(*map(side, _SIDES))


def check_ids(pairs: Rows, members: PairPositions) -> Iterator[Finding]:
    """Errors for the pairs whose id is repeated, or that name an obligor which is not there."""
    yield Finding(pairs.repeated("pair_id", "portfolio_id"), "pair_id", "is repeated; give each pair an id of its own")
    reason = "is no obligor_id of the pair's portfolio; correct it, or give the pair the portfolio_id of its obligors"
    for column, positions in zip(_SIDES, members, strict=True):
        yield Finding(pairs.filled(column) & (positions < 0), column, reason)


def check_firms(obligors: Rows, members: PairPositions, horizon: float) -> Iterator[Finding]:
    """Errors for the pairs whose firms' models, clocks or maturities do not go together. Both must be found."""
    first, second = members
    models = obligors.objects("model", "")
    for column, positions in zip(_SIDES, members, strict=True):
        for model in sorted(set(models[positions]) - set(PAIR_MODELS)):
            has = f"has model {model!r}" if model else "names no firm-value model"
            reason = f"{has}; a pair needs two firms with one of these: {', '.join(PAIR_MODELS)}"
            yield Finding(models[positions] == model, column, reason)
        reason = "has a prepay_barrier, but joint default is known for one barrier only; leave that cell empty"
        yield Finding(obligors.filled("prepay_barrier")[positions], column, reason)
    for one, other in sorted(set(zip(models[first], models[second], strict=True))):
        rows = (models[first] == one) & (models[second] == other)
        if one != other and one in PAIR_MODELS and other in PAIR_MODELS:
            yield Finding(rows, "second_id", f"has model {other!r} but the first firm {one!r}; give both the same")
        elif one == other and one in PAIR_MODELS and one in CLOCKS:
            for name in (column.name for column in CLOCKS[one].columns):
                reason = f"differs from the first firm in {name}, but a pair runs on one clock; make them equal"
                values = obligors.numbers(name)
                yield Finding(rows & (np.abs(values[first] - values[second]) > 0), "second_id", reason)
    ends = np.minimum(obligors.numbers("maturity", np.inf), horizon)
    reason = "and the first firm mature at different dates, one before the horizon; align them or shorten the horizon"
    yield Finding(np.abs(ends[first] - ends[second]) > TIME_SLACK, "second_id", reason)
    reason = "is also first_id; name another obligor, or a row whose count is at least 2"
    yield Finding((first == second) & (obligors.numbers("count", 1)[first] < 2), "second_id", reason)
