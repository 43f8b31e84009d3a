"""The table `sensitivities`: the changes in a portfolio's upfronts, refined until their errors meet the aim."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Values
from riskbatch.dependence.interface import Resolution
from riskbatch.errors import Problem
from riskbatch.job.workload import Shard
from riskbatch.models.model import Context
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.curve_errors import one_error_worse
from riskbatch.portfolio.factor.sums.factor_sum import LEFT_OUT
from riskbatch.portfolio.schemas import portfolio_table
from riskbatch.portfolio.sensitivities.capped_means import Precision
from riskbatch.portfolio.sensitivities.moved_sums import CORRELATION, SPREAD
from riskbatch.portfolio.sensitivities.spread_rise import SpreadRise
from riskbatch.portfolio.sensitivities.upfronts import Upfronts
from riskbatch.portfolio.tranches.base_correlation import BaseCurve
from riskbatch.portfolio.tranches.pricing import Deal
from riskbatch.tables.rows import Finding
from riskbatch.tables.schema import Column, with_error

_FIGURES = (
    Column("spread_delta", "the change in the upfront if the obligor's spread rises by 1 bp", "fraction"),
    Column("jump_to_default", "the change in the upfront if the obligor defaults at once", "fraction"),
    Column("correlation_delta", "the change in the upfront if the obligor's correlation rises by 0.01", "fraction"),
)
SENSITIVITIES = portfolio_table(
    "sensitivities",
    "The protection buyer's gain on one unit of each tranche when one name moves, if measures.sensitivities is set.",
    Column("tranche_id", "the tranche", kind="text"),
    Column("obligor_id", "the obligor; of a row with a count, one name moves", kind="text"),
    *(column for figure in _FIGURES for column in with_error(figure)),
)

_AIM, _AIM_A_TOLERANCE = 0.01, 10.0
"""An error is to be within this share of the tranche's largest figure in its column; or of so many tolerances."""
_NEGLIGIBLE = 1e-9
_TAIL = 1e-12
_FEWEST_CELLS, _MOST_FIRST_CELLS, _CHEAP_CELLS = 256, 8192, 50_000
_ROUNDS, _MOST_CELLS, _MOST_NAME_CELLS = 5, 2**17, 1e8
_UNBOOTSTRAPPED = "has no spread_delta, as no hazard rates meet its quotes once each is 1 bp higher"


class Sensitivities(NamedTuple):
    """One portfolio's columns of the table, by tranche and name, and the warnings about them."""

    columns: dict[str, Values]
    warnings: list[Problem]


def sensitivities(book: Book, deal: Deal, curve: BaseCurve | None, shard: Shard) -> Sensitivities:
    """The sensitivities of a deal with tranches, on a book that the recursion computes."""
    rise = SpreadRise(book, deal.request.dates, Context(shard.settings, shard.tables))
    upfronts, raised = Upfronts(book, deal, curve), rise.applied_to(book)
    warnings = book.rows.problems([Finding(rise.has_failed, "obligor_id", _UNBOOTSTRAPPED)])
    aim = min(_AIM, _AIM_A_TOLERANCE * (shard.settings.method.tolerance or 1.0))
    # A small book has few outcomes near a tranche's bound, which rounding must not blur, and its cells cost little.
    cells = min(max(_CHEAP_CELLS / len(book.count), _FEWEST_CELLS), _MOST_FIRST_CELLS)
    precision = Precision(Resolution(1.0, _TAIL), cells)
    for rounds in range(1, _ROUNDS + 1):
        values, by_nodes, *by_lattices = upfronts.changes(book, raised, precision, shard.map_blocks)
        node_errors, lattice_errors = (
            _pooled(own, book) for own in (np.abs(by_nodes), np.abs(by_lattices).max(axis=0))
        )
        allowed = aim * np.abs(values).max(axis=2, keepdims=True) + _NEGLIGIBLE
        if (node_errors + lattice_errors <= allowed).all():
            break
        finer = _finer(precision, (node_errors / allowed).max(), (lattice_errors / allowed).max(), len(book.count))
        if rounds == _ROUNDS or finer == precision:
            reason = f"some sensitivities are not within {100 * aim:g}% of their tranche's largest; see their errors"
            warnings.append(Problem(reason, group=book.portfolio_id))
            break
        precision = finer
    errors = node_errors + lattice_errors + LEFT_OUT * _TAIL * upfronts.gross[:, None]
    if book.default_error is not None or book.prepay_error is not None:
        worse = one_error_worse(book)
        errors = np.hypot(
            errors, upfronts.changes(worse, rise.applied_to(worse), precision, shard.map_blocks)[0] - values
        )
    for figures in (values, errors):
        figures[SPREAD][:, ~rise.is_defined] = figures[CORRELATION][~upfronts.correlation_can_rise] = np.nan
    ids = {"tranche_id": deal.tranche_ids[:, None], "obligor_id": book.rows.objects("obligor_id")}
    columns: dict[str, Values] = {name: np.broadcast_to(own, values[0].shape) for name, own in ids.items()}
    for figure, value, error in zip(_FIGURES, values, errors, strict=True):
        columns[figure.name], columns[f"{figure.name}_error"] = value, error
    return Sensitivities(columns, warnings)


def _pooled(deviations: Floats, book: Book) -> Floats:
    """One name's results can agree by chance, so each takes on the worst deviation too; less if it is smaller."""
    worst = book.exposure[deviations.argmax(axis=2, keepdims=True)]
    share = np.divide(book.exposure, worst, out=np.ones(deviations.shape), where=worst > book.exposure)
    return deviations + np.sqrt(share) * deviations.max(axis=2, keepdims=True)


def _finer(precision: Precision, node_excess: float, lattice_excess: float, names: int) -> Precision:
    """The next precision to try. The excesses are the largest ratios of an error to what is allowed."""
    resolution, cells = precision
    if node_excess > 0.4:
        resolution = resolution._replace(spacing=0.6 * resolution.spacing)
    if lattice_excess > 0.4:
        wanted = cells * min(max(1.5 * lattice_excess**0.5, 2.0), 8.0)
        cells = max(cells, min(wanted, _MOST_CELLS, max(_MOST_NAME_CELLS / names, _MOST_FIRST_CELLS)))
    return Precision(resolution, cells)
