"""Paths of `structural`: firm values that share a Brownian motion and, if their model has one, a clock."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.job.settings import TIME_SLACK
from riskbatch.kernels.simulation.exits import Candidates, CommonDraws
from riskbatch.kernels.simulation.firm_paths import Bisections, Firms, draw_first_passages
from riskbatch.kernels.simulation.tilting import Aims
from riskbatch.models.firm_value.clocks import CLOCKS
from riskbatch.models.firm_value.firm import ONE_BARRIER_COLUMNS, corridor
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.portfolio.simulation.layout import FactorLayout
from riskbatch.portfolio.simulation.sources.clock_paths import clock_readings
from riskbatch.portfolio.simulation.sources.paths import Density, PathSource, group_of
from riskbatch.portfolio.simulation.sources.repayments import name_blocks
from riskbatch.tables.rows import Finding, Rows, distinct_rows

FIRM_MODELS = ("black_cox", *CLOCKS)
MOST_FIRMS = 1_000_000
_STEPS_UP_TO = ((0.0, 1), (0.4, 64), (0.7, 128), (0.9, 256), (1.0, 1024))
"""By the largest correlation: touches within one step are taken as independent, which errs more as it rises."""
_EFFORT_OF_A_FIRM = 200
_BIASED_ABOVE = 0.98


class FirmPaths(PathSource):
    """Draws when the firms of a book first touch their barriers. Dates are in years."""

    def __init__(self, book: Book, dates: Floats, harm: Floats) -> None:
        """`harm` is by name, and above 0 for the giants."""
        super().__init__(book)
        rows, names = book.rows, np.arange(len(book.count)).repeat(book.count.astype(np.int64))
        maturity = (rows.numbers("maturity", np.inf) if self._loans is None else self._loans.maturity)[:, None]
        ends, matured = np.minimum(dates, maturity), (dates > maturity + TIME_SLACK) & (self._loans is None)
        self._times = np.union1d(ends, dates) if self._loans is None else _payment_times(self._loans, dates)
        low = np.searchsorted(self._times, ends - (self._loans is not None) * TIME_SLACK).astype(np.float64)
        thresholds = np.array([low, np.where(matured, low, np.inf)])
        layout = FactorLayout(np.zeros(len(low), np.int64), np.ones((1, 1)))
        self.groups = [group_of(book, names, np.arange(len(names)), layout, thresholds)]
        self.room = len(self._times)
        distance, _, drift = corridor(rows.parameters(ONE_BARRIER_COLUMNS))
        shares = (harm * book.default[-1])[names]
        loading, shares = np.sqrt(book.correlation)[names], shares / (shares.sum() or 1.0)
        self._firms = Firms(distance[names], drift[names], loading, matured[names, -1], shares)
        self._steps = graded_steps(next(steps for most, steps in _STEPS_UP_TO if book.correlation.max() <= most))
        first = rows.take(np.zeros(1, np.int64))
        self._model = first.objects("model")[0]
        columns = CLOCKS[self._model].columns if self._model in CLOCKS else ()
        self._clock = {name: cells[0] for name, cells in first.parameters(columns).items()}
        self.effort = _EFFORT_OF_A_FIRM * len(names) + 10 * len(self._steps.times)
        if np.count_nonzero(book.correlation[names] > _BIASED_ABOVE) > 1:
            self.warnings = (
                f"above a correlation of {_BIASED_ABOVE}, 'structural' can give 1% to 2% too few joint defaults, "
                "which the errors do not include",
            )

    def draw(
        self, draws: CommonDraws, aims: Aims, lost: Floats, found: Candidates, stream: np.random.Generator
    ) -> Density:
        """Fills `found` with each path's firms that default or mature, and how many of the times each survives."""
        readings = clock_readings(self._model, self._clock, self._times, len(draws.keys), stream)
        weights = draw_first_passages(self._firms, self._steps, draws, aims, readings, found)
        return Density(np.divide(1, weights, out=np.full(len(weights), np.inf), where=weights > 1e-300))

    def default_times(self, names: Integers, latents: Floats, date: int) -> Floats:
        """The first of the times that each firm has not survived, in years."""
        return self._times[latents.astype(np.int64)]


def _payment_times(loans: RepayingLoans, dates: Floats) -> Floats:
    """The dates and the ends of all periods of default, rising, in years."""
    times = dates
    for names in name_blocks(loans, np.arange(len(loans.count))):
        times = np.union1d(times, loans.periods(len(dates) - 1, names).end)
    return times[np.diff(times, prepend=-1.0) > TIME_SLACK / 2]


def graded_steps(count: int) -> Bisections:
    """`count` steps, a power of two, on a clock from 0 to 1; shortest at first, so early dates have several too."""
    times, nodes = np.linspace(0, 1, count + 1) ** 2, np.arange(2 * count).clip(1)
    level = 1 << np.log2(nodes).astype(np.int64)
    first = (nodes - level) * (count // level)
    last = first + count // level
    length = times[last] - times[first]
    share = (times[(first + last) // 2] - times[first]) / length
    return Bisections(times, first, last, share, np.sqrt(length * share * (1 - share)))


def check_firms(rows: Rows) -> Iterator[Finding]:
    """What `structural` cannot use in the rows of one portfolio, which come in their fixed order."""
    models = rows.objects("model", "")
    for model in sorted(set(models).difference(FIRM_MODELS)):
        has = "cannot be used" if model else "is missing"
        reason = f"{has} with copula 'structural', which needs one of: {', '.join(FIRM_MODELS)}; or choose a copula"
        yield Finding(models == model, "model", reason)
    reason = "cannot be used with copula 'structural', which has one barrier; leave it empty or choose a copula"
    yield Finding(rows.filled("prepay_barrier"), "prepay_barrier", reason)
    if rows.numbers("count", 1.0).sum() > MOST_FIRMS:
        reason = f"brings the portfolio above the {MOST_FIRMS:,} firms that 'structural' draws; choose a copula"
        yield Finding(np.array([rows.numbers("count", 1.0).argmax()]), "count", reason)
    if not len(known := np.flatnonzero(np.isin(models, FIRM_MODELS))):
        return
    model, shared = models[known[0]], "the firms of a structural portfolio share one clock, so make them equal"
    yield Finding(known[models[known] != model], "model", f"differs from {model!r} of other firms; {shared}")
    alike = np.flatnonzero(models == model)
    for name, cells in rows.take(alike).parameters(CLOCKS[model].columns if model in CLOCKS else ()).items():
        kinds = distinct_rows([cells])[1]
        yield Finding(alike[kinds != np.bincount(kinds).argmax()], name, f"differs from that of other firms; {shared}")
