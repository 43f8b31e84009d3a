"""From the tape's columns to each portfolio's segments."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Integers
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.loans import Names, RowOrder
from riskbatch.portfolio.segments.split import Split
from riskbatch.tables.rows import Finding, Rows

EMPTY_SEGMENT = "(empty)"
MOST_SEGMENTS = 1000


class Segmentation:
    """The segments of a checked shard's loans, by the columns that the job names."""

    def __init__(self, shard: Shard, names: Names) -> None:
        self._names = names
        self._labels = [_labels(names.loans.rows, column) for column in shard.settings.measures.segments]

    def split(self, portfolio: int) -> Split | None:
        """The segments of the portfolio at this place among the shard's; None if the job asks for none."""
        if not self._labels:
            return None
        loans, (first, end) = self._names.loans, self._names.starts[portfolio : portfolio + 2]
        starts = loans.starts[first : end + 1]
        own = slice(starts[0], starts[-1])
        labels: list[str] = []
        sizes, of_loan = [], []
        for codes, texts in self._labels:
            present, places = np.unique(codes[own], return_inverse=True)
            of_loan.append(len(labels) + places)
            labels += [texts[code] for code in present]
            sizes.append(len(present))
        column = np.arange(len(sizes)).repeat(sizes)
        return Split(column, labels, starts - starts[0], np.array(of_loan), loans.exposure[own], loans.loss[own])


def check_segments(shard: Shard, order: RowOrder) -> Iterator[Finding]:
    """For each portfolio and column with too many segments, the row with which the limit is passed."""
    rows = shard.tables["obligors"]
    for column in shard.settings.measures.segments:
        codes, texts = _labels(rows, column)
        if len(texts) <= MOST_SEGMENTS:
            continue
        pairs, firsts = np.unique(order.portfolio * len(texts) + codes[order.positions], return_index=True)
        portfolio = pairs // len(texts)
        is_first_beyond = np.arange(len(pairs)) - portfolio.searchsorted(portfolio) == MOST_SEGMENTS
        reason = (
            f"is one of more than {MOST_SEGMENTS:,} segments in this portfolio; name a coarser column in "
            "measures.segments, or set measures.contributions = true for each obligor's share"
        )
        yield Finding(order.positions[firsts[is_first_beyond]], rows.schema.label_column(column), reason)


def _labels(rows: Rows, column: str) -> tuple[Integers, list[str]]:
    """Each row's place among the column's sorted labels, and those labels. Empty cells come last."""
    codes, texts = rows.labels(column)
    texts = texts if EMPTY_SEGMENT in texts else [*texts, EMPTY_SEGMENT]
    return np.where(codes < 0, texts.index(EMPTY_SEGMENT), codes), texts
