"""Each obligor's weights on the factors: its rows of `loadings` if it has any, else its cells of `factor_columns`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.factor_columns import factor_columns
from riskbatch.job.workload import Reference, Shard
from riskbatch.models.obligors import PORTFOLIO_ID
from riskbatch.portfolio.book.loan_ids import matching_loans
from riskbatch.portfolio.book.terms import runs_of
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import Column, TableSchema

LOADINGS = TableSchema(
    name="loadings",
    summary="Obligors' own weights on the factors. A row without portfolio_id applies to every portfolio.",
    columns=(
        PORTFOLIO_ID,
        Column("obligor_id", "the obligor", kind="text"),
        Column("factor", "the factor", kind="text"),
        Column("weight", "the obligor's weight on the factor; under creditrisk_plus a share of its default rate"),
    ),
    id_column="obligor_id",
    group_column="portfolio_id",
)
LOADING_REFERENCES = (Reference(LOADINGS.name, "obligor_id"),)


@dataclass(frozen=True)
class Loadings:
    """A sparse matrix of weights by name and factor. Its entries go name after name, and then by factor."""

    factors: list[str]
    """The sorted labels of the factors that have an entry."""
    starts: Integers
    """Where each name's entries begin, and where the last name's end."""
    factor: Integers
    weight: Floats

    @property
    def name(self) -> Integers:
        """By entry, the position of its name."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))

    def matrix(self) -> Any:
        """The weights as a SciPy `csr_array`, by name and factor."""
        shape = (len(self.starts) - 1, len(self.factors))
        return scipy.sparse.csr_array((self.weight, self.factor, self.starts), shape=shape)

    def take(self, names: Integers | slice) -> "Loadings":
        """The weights of these names, in that order, without the factors that only others have."""
        chosen = np.arange(names.start, names.stop) if isinstance(names, slice) else names
        starts, entries = runs_of(self.starts, chosen)
        is_used = np.bincount(self.factor[entries], minlength=len(self.factors)) > 0
        factors = [self.factors[factor] for factor in np.flatnonzero(is_used)]
        return Loadings(factors, starts, (np.cumsum(is_used) - 1)[self.factor[entries]], self.weight[entries])


class Origins(NamedTuple):
    """By entry, where its weight comes from; -1 for the other source."""

    row: Integers
    """Its row of `loadings`."""
    column: Integers
    """Its place among `factor_columns`."""


class _Entries(NamedTuple):
    """The weights from one source: `loadings`, or one of the `factor_columns`. Arrays are by entry."""

    name: Integers
    labels: list[str]
    label: Integers
    """Its factor's place among the `labels`."""
    weight: Floats
    origins: Origins

    def factors_among(self, places: dict[str, int]) -> Integers:
        """By entry, its factor's place among those of all sources."""
        return np.array([places[label] for label in self.labels], np.int64)[self.label]


def uses_loadings(shard: Shard) -> bool:
    """Whether the job gives obligors weights on factors, in either way."""
    return LOADINGS.name in shard.tables or "factor_columns" in shard.settings.dependence


def name_loadings(shard: Shard, names: Rows) -> Loadings | None:
    """The weights of these rows of a checked shard's `obligors`, one row a name; None if the job gives none."""
    return traced_loadings(shard, names)[0] if uses_loadings(shard) else None


def traced_loadings(shard: Shard, names: Rows) -> tuple[Loadings, Origins]:
    """The weights with their origins. The rows may be faulty: an empty cell gives no entry, and a repeat two."""
    columns, rows = factor_columns(shard.settings.dependence), shard.tables.get(LOADINGS.name)
    sources, has_rows = list[_Entries](), np.zeros(len(names), np.bool_)
    if rows is not None:
        row, name = matching_names(rows, names)
        has_rows[name] = True
        codes, labels = rows.codes("factor")
        row, name = row[codes[row] >= 0], name[codes[row] >= 0]
        origins = Origins(row, np.full(len(name), -1))
        sources.append(_Entries(name, labels, codes[row], rows.numbers("weight")[row], origins))
    for place, (column, share) in enumerate(columns.items()):
        codes, labels = names.labels(column)
        name = np.flatnonzero(~has_rows & (codes >= 0))
        origins = Origins(np.full(len(name), -1), np.full(len(name), place))
        sources.append(_Entries(name, labels, codes[name], np.full(len(name), share), origins))
    factors = sorted({label for source in sources for label in source.labels})
    places = {label: place for place, label in enumerate(factors)}
    name = np.concatenate([source.name for source in sources])
    factor = np.concatenate([source.factors_among(places) for source in sources])
    weight = np.concatenate([source.weight for source in sources])
    row, origin = np.concatenate([source.origins for source in sources], axis=1)
    order = np.argsort(name * len(factors) + factor, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(name, minlength=len(names))))
    return Loadings(factors, starts, factor[order], weight[order]), Origins(row[order], origin[order])


def matching_names(rows: Rows, names: Rows) -> tuple[Integers, Integers]:
    """The positions of each row of `loadings`, and of each name with its obligor and, if it has one, its portfolio."""
    every = np.ones(len(rows), np.bool_)
    return matching_loans(rows, names, chosen=every, by_loan=~every)
