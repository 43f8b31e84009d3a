"""The table `segments`: each segment's shares of the book's figures, beside those that it has alone."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers, Values
from riskbatch.dependence.structural import Structural
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.curve_errors import with_curve_errors
from riskbatch.portfolio.estimates import Estimate, FigureRequest, Figures
from riskbatch.portfolio.methods import choose_method
from riskbatch.portfolio.schemas import portfolio_table
from riskbatch.portfolio.segments.split import Split
from riskbatch.portfolio.segments.standalone import standalone_book
from riskbatch.tables.schema import Column, with_error

SEGMENTS = portfolio_table(
    "segments",
    "Each segment's risk at the horizon, if measures.segments is set. The shares of one column add up to the totals.",
    Column("level", "the confidence level", "probability"),
    Column("segment_column", "the column of the tape, as the job names it", kind="text"),
    Column("segment", 'its cell; "(empty)" for the loans that have none', kind="text"),
    Column("exposure", "the exposure of the segment's loans at time 0", "money"),
    *with_error(Column("expected_loss", "their mean loss", "money")),
    *with_error(Column("loss_std", "their covariance with the loss, over the loss's standard deviation", "money")),
    *with_error(Column("value_at_risk", "their mean loss when the portfolio loses its value at risk", "money")),
    *with_error(Column("expected_shortfall", "their mean loss in the portfolio's worst 1 - level", "money")),
    *with_error(Column("standalone_value_at_risk", "the value at risk of their loss alone", "money")),
    *with_error(Column("standalone_expected_shortfall", "the expected shortfall of their loss alone", "money")),
    *with_error(Column("economic_capital", "value_at_risk less expected_loss", "money")),
)
_NO_DATES = np.empty(0, np.int64)


class SegmentRows(NamedTuple):
    """One portfolio's columns of `segments`, by level and segment, and the warnings of the stand-alone runs."""

    columns: dict[str, Values]
    warnings: list[str]


def segment_rows(book: Book, request: FigureRequest, figures: Figures, shard: Shard) -> SegmentRows:
    """The rows of a book whose `figures` were computed for this request, which has its segments."""
    split, shares = request.segments, figures.segments
    assert split is not None
    assert shares is not None
    alone = list(_standalone_figures(book, request, split, figures, shard))
    estimates = shares._asdict() | {
        "expected_loss": shares.expected_loss or _at_horizon([own.expected_loss for own in alone]),
        "standalone_value_at_risk": _at_horizon([own.value_at_risk for own in alone]),
        "standalone_expected_shortfall": _at_horizon([own.expected_shortfall for own in alone]),
    }
    var, mean = estimates["value_at_risk"], estimates["expected_loss"]
    estimates["economic_capital"] = Estimate(var.value - mean.value, (var.error + mean.error)[None])
    column_names = np.array(shard.settings.measures.segments, object)[split.column]
    columns = {
        "level": request.levels[:, None],
        "segment_column": column_names,
        "segment": np.array(split.labels, object),
        "exposure": split.add_loans(split.loan_exposure * book.count[split.loan_name]),
    }
    for name, estimate in estimates.items():
        columns[name], columns[f"{name}_error"] = estimate.value, estimate.error
    shape = (len(request.levels), split.size)
    titles = [f"{column} {label!r}" for column, label in zip(column_names, split.labels, strict=True)]
    warnings = list(_warnings(titles, alone, figures.warnings))
    return SegmentRows({name: np.broadcast_to(cells, shape) for name, cells in columns.items()}, warnings)


def _standalone_figures(
    book: Book, request: FigureRequest, split: Split, whole: Figures, shard: Shard
) -> Iterator[Figures]:
    """Segment after segment. Each gets the method, and with it the lattice or the paths, that suits it alone."""
    # The dates are among the steps of firms' paths. No other model's loss at the horizon depends on them.
    dates = slice(None) if isinstance(book.copula, Structural) else slice(-1, None)
    times = request.dates[dates]
    request = replace(
        request,
        dates=times,
        reported=np.array([len(times) - 1]),
        with_distribution=_NO_DATES,
        tranche_bounds=np.empty((2, 0)),
        tranche_ends=_NO_DATES,
        contributions=False,
        segments=None,
    )
    for loans in _loans_by_segment(split):
        if len(loans) == len(split.loan_name):
            yield whole
        else:
            own = standalone_book(book, split, loans, dates)
            yield with_curve_errors(lambda book: choose_method(book, shard).run(book, request, shard), own)


def _loans_by_segment(split: Split) -> Iterator[Integers]:
    for segments in split.of_loan:
        order = np.argsort(segments, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(segments[order])) + 1)


def _at_horizon(by_segment: list[Estimate]) -> Estimate:
    """The last date's figures, with the segment as their last axis."""
    values: Floats = np.stack([own.value[-1] for own in by_segment], axis=-1)
    return Estimate(values, np.stack([own.error[-1] for own in by_segment], axis=-1)[None])


def _warnings(titles: list[str], alone: list[Figures], known: list[str]) -> Iterator[str]:
    """One for each reason that the whole book does not have too."""
    concerned = defaultdict(list)
    for title, figures in zip(titles, alone, strict=True):
        for reason in figures.warnings:
            concerned[reason].append(title)
    for reason, (first, *others) in concerned.items():
        if reason not in known:
            yield f"in the stand-alone figures of {first}{f' and {len(others):,} more' if others else ''}, {reason}"
