"""Figures and standard errors from the batches' sums."""

from functools import cached_property

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.simulation.histograms import PATHS
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.distributions import mapped
from riskbatch.portfolio.estimates import Estimate, Figures, exact
from riskbatch.portfolio.simulation.histogram import batch_estimate
from riskbatch.portfolio.simulation.sums import Accumulator, PathSums

_FEWEST_TAIL_PATHS = 100
_SMALL_SHARE = 0.1
"""A tranche that loses less than this is held to the tolerance as if it lost this much."""


def controlled(batches: Floats, control: Floats) -> Estimate:
    """The mean over batches, less what a control with mean 0 explains of it."""
    count = len(batches)
    centred, moves = batches - batches.mean(axis=0), control - control.mean(axis=0)
    size = (moves**2).sum(axis=0)
    # A control whose mean is far from 0 beside its spread has met too few events for its slope to be trusted.
    trusted = (count**2 * control.mean(axis=0) ** 2 < 25 * size) & (size > 0)
    slope = np.where(trusted, (centred * moves).sum(axis=0) / np.where(trusted, size, 1.0), 0.0)
    deviations = (centred - slope * moves) / np.sqrt(count * (count - 3))
    return Estimate((batches - slope * control).mean(axis=0), deviations)


class Sample:
    """The paths drawn so far: each batch's `means`, and by date the `laws` of the loss."""

    def __init__(self, book: Book, accumulator: Accumulator, sums: PathSums) -> None:
        self.book, self.accumulator, self.weights = book, accumulator, sums.weight[:, 0].copy()
        self.means = PathSums._make((part.T / self.weights).T for part in sums)
        self.means.losses[..., PATHS] = sums.losses[..., PATHS]
        self.laws = [accumulator.losses.law(self.means.losses, date) for date in range(len(book.default))]

    @cached_property
    def figures(self) -> Figures:
        """The portfolio's figures with standard errors, but without contributions or warnings."""
        book, means, request = self.book, self.means, self.accumulator.request
        is_tied = book.copula.lgd_correlation > 0
        effect = batch_estimate(means.lgd_effect) if is_tied else exact(np.zeros(len(book.default)))
        lost = controlled(means.lost, means.surprise[:, :, None])
        down = controlled(means.down, means.written[:, :, None])
        lost = lost._replace(value=lost.value.clip(0, 1))
        left = (1 - lost.value - down.value.clip(0, 1)).clip(0, 1)
        tails = [[law.tail_measures(level) for level in request.levels] for law in self.laws]
        reductions = (
            self.accumulator.reductions.law(means.reductions, at) for at in range(len(request.with_distribution))
        )
        return Figures(
            method="simulation",
            exposure=book.total_exposure,
            expected_loss=effect._replace(value=book.expected_loss + effect.value),
            expected_notional=effect._replace(value=book.expected_notional + effect.value),
            loss_std=self._loss_std(effect.value),
            value_at_risk=_by_date_and_level([[pair[0] for pair in row] for row in tails]),
            expected_shortfall=_by_date_and_level([[pair[1] for pair in row] for row in tails]),
            lost=lost,
            left=Estimate(left, -lost.deviations - down.deviations),
            loss=[self.laws[date].distribution() for date in request.with_distribution],
            notional=[mapped(law.distribution(), book.total_exposure, -1.0) for law in reductions],
        )

    def _loss_std(self, lgd_effect: Floats) -> Estimate:
        means = self.means
        squares = means.squares - 2 * lgd_effect * (means.surprise + means.lgd_effect) + lgd_effect**2
        variance = controlled(squares, means.surprise)
        std = np.sqrt(np.maximum(variance.value, 0.0))
        return Estimate(std, variance.deviations / np.where(std > 0, 2 * std, 1.0))

    def relative_error(self) -> float:
        """The largest relative error of the figures that the tolerance holds for; infinite if none can be trusted."""
        if self._misses_the_mean() or any(self._tail_is_thin(-1, level) for level in self.accumulator.request.levels):
            return np.inf
        shortfall, lost = self.figures.expected_shortfall, self.figures.lost
        of_shortfall = shortfall.error[-1] / np.maximum(shortfall.value[-1], 1e-300)
        return float(np.append(of_shortfall, lost.error / np.maximum(lost.value, _SMALL_SHARE)).max())

    def _misses_the_mean(self) -> bool:
        """Defaults too rare to have been drawn show in no standard error, but they do show in the exact mean."""
        surprise = batch_estimate(self.means.surprise[:, -1])
        return bool(abs(surprise.value) > 6 * surprise.error + 1e-3 * self.book.expected_loss[-1])

    def _tail_is_thin(self, date: int, level: float) -> bool:
        """Judged by the paths that have lost something, at or beyond the value at risk, and by their weights."""
        law = self.laws[date]
        cell = law.locate(np.array([1 - level]))[0][0]
        in_tail = (np.arange(len(law.mass)) >= cell) & (law.values > 0)
        return bool(
            law.effective_paths(in_tail.astype(np.float64)) < _FEWEST_TAIL_PATHS and self.book.expected_loss[date] > 0
        )

    def warnings(self) -> list[str]:
        """A sentence for each kind of figure whose errors rest on too few paths."""
        request, mend = self.accumulator.request, "so its figures and their errors are unreliable; raise method.paths"
        thin = [level for level in request.levels if any(self._tail_is_thin(at, level) for at in request.reported)]
        when = "" if any(self._tail_is_thin(-1, level) for level in thin) else " at dates before the horizon"
        found = [f"too few paths reach the tail at level {_listed(thin)}{when}, {mend}"] if thin else []
        if self._misses_the_mean():
            found.append(f"the portfolio's simulated mean loss is over 6 errors from the exact one, {mend}")
        terms = zip(request.tranche_bounds[0], request.tranche_ends, strict=True)
        if remote := sorted({attachment for attachment, end in terms if self._tranche_is_remote(attachment, end)}):
            found.append(f"too few paths reach the tranche that attaches at {_listed(remote)}, {mend}")
        return found

    def _tranche_is_remote(self, attachment: float, end: int) -> bool:
        law, bottom = self.laws[end], attachment * self.book.total_exposure
        return law.paths[law.values > bottom].sum() < _FEWEST_TAIL_PATHS and self._most_lost(end) > bottom * (1 + 1e-9)

    def _most_lost(self, date: int) -> float:
        book = self.book
        is_random = book.loss_std is not None or book.copula.lgd_correlation > 0
        return float(((book.exposure if is_random else book.loss) * book.count) @ (book.default[date] * book.loss > 0))


def _listed(numbers: list[float]) -> str:
    return " and ".join(f"{number:.10g}" for number in numbers)


def _by_date_and_level(estimates: list[list[Estimate]]) -> Estimate:
    values, deviations = (np.array([[one[part] for one in row] for row in estimates]) for part in range(2))
    return Estimate(values, np.moveaxis(deviations, -1, 0))
