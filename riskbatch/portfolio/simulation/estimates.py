"""Figures and standard errors from the batches' sums."""

from functools import cached_property

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.distributions import mapped
from riskbatch.portfolio.estimates import Estimate, Figures, exact
from riskbatch.portfolio.simulation.histogram import batch_estimate
from riskbatch.portfolio.simulation.sources.claims import has_random_lgd
from riskbatch.portfolio.simulation.sums import Accumulator, PathSums

_FEWEST_TAIL_PATHS = 100
_SMALL_SHARE = 0.1
"""A tranche that loses less than this is held to the tolerance as if it lost this much."""
_MOST_OF_ONE_BATCH, _LOPSIDED_MARGIN = 0.5, 3.0
"""A batch has so much of the variance once in thousands of runs, unless it has met something that the others lack."""
_NEGLIGIBLE = 5e-4


def controlled(batches: Floats, weight: Floats, control: Floats) -> Estimate:
    """The mean over batches, less what two controls explain of it: the mean `weight` of 1, and one with mean 0."""
    count, surplus = len(batches), weight.reshape(-1, *[1] * (batches.ndim - 1)) - 1
    batches = _less_explained(batches, surplus)
    batches = _less_explained(batches, _less_explained(control, surplus))
    mean = batches.mean(axis=0)
    return Estimate(mean, (batches - mean) / np.sqrt(count * (count - 5)))


def _less_explained(batches: Floats, control: Floats) -> Floats:
    moves = control - control.mean(axis=0)
    size = (moves**2).sum(axis=0)
    # A control whose mean is far from 0 beside its spread has met too few events for its slope to be trusted.
    trusted = (len(batches) ** 2 * control.mean(axis=0) ** 2 < 25 * size) & (size > 0)
    products = ((batches - batches.mean(axis=0)) * moves).sum(axis=0)
    return batches - control * np.where(trusted, products / np.where(trusted, size, 1.0), 0.0)


class Sample:
    """The paths drawn so far: each batch's `means`, and by date the `laws` of the loss."""

    def __init__(self, book: Book, accumulator: Accumulator, sums: PathSums) -> None:
        self.book, self.accumulator, self.paths = book, accumulator, sums.paths[:, 0].copy()
        self._reductions, empty = sums.reductions, sums.losses[:, :0]
        self.means = PathSums._make((part.T / self.paths).T for part in sums._replace(losses=empty, reductions=empty))
        last = len(book.default) - 1
        self.laws = [
            accumulator.losses.law(sums.losses, self.paths, date, keep_factors=date == last) for date in range(last + 1)
        ]

    @property
    def least_size(self) -> float:
        """What errors are relative to, at least: the loss's deviation if it can be negative, as a quantile may be 0."""
        return float(self.figures.loss_std.value[-1]) if self.accumulator.losses.range.least < 0 else 0.0

    @cached_property
    def figures(self) -> Figures:
        """The portfolio's figures with standard errors, but without contributions or warnings."""
        book, means, request = self.book, self.means, self.accumulator.request
        is_tied = book.copula.lgd_correlation > 0
        effect = batch_estimate(means.lgd_effect) if is_tied else exact(np.zeros(len(book.default)))
        lost = controlled(means.lost, means.weight, means.surprise[:, :, None])
        down = controlled(means.down, means.weight, means.written[:, :, None])
        lost = lost._replace(value=lost.value.clip(0, 1))
        left = (1 - lost.value - down.value.clip(0, 1)).clip(0, 1)
        tails = [[law.tail_measures(level) for level in request.levels] for law in self.laws]
        reductions = (
            self.accumulator.reductions.law(self._reductions, self.paths, at)
            for at in range(len(request.with_distribution))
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
        variance = controlled(squares, means.weight, means.surprise)
        std = np.sqrt(np.maximum(variance.value, 0.0))
        return Estimate(std, variance.deviations / np.where(std > 0, 2 * std, 1.0))

    def relative_error(self) -> float:
        """The largest relative error of the figures that the tolerance holds for.

        It is infinite without evidence that the tail has been seen, and larger while a few paths make up the error.
        """
        if self._misses_the_mean() or any(self._tail_is_thin(-1, level) for level in self.accumulator.request.levels):
            return np.inf
        squares, lost = self.figures.expected_shortfall.deviations[:, -1] ** 2, self.figures.lost
        is_lopsided = squares.max(axis=0) > _MOST_OF_ONE_BATCH * squares.sum(axis=0)
        of_shortfall = self._shortfall_errors() * np.where(is_lopsided, _LOPSIDED_MARGIN, 1.0)
        if self._misses_rare_states():
            return np.inf
        return float(np.append(of_shortfall, lost.error / np.maximum(lost.value, _SMALL_SHARE)).max())

    def _shortfall_errors(self) -> Floats:
        shortfall = self.figures.expected_shortfall
        return shortfall.error[-1] / np.maximum(np.abs(shortfall.value[-1]), max(self.least_size, 1e-300))

    def _misses_rare_states(self) -> bool:
        """Whether more of a shortfall than its error is expected from states that the paths have hardly visited."""
        unseen = self.accumulator.experiment.plan.rare_states.unseen(int(self.paths.sum()))
        return unseen > max(self._shortfall_errors().max(), _NEGLIGIBLE)

    def _misses_the_mean(self) -> bool:
        """Losses too rare to have been drawn show in no standard error, but they do show in the exact mean.

        They would all lie in the farthest tail, so the gap is judged beside that tail's part of the mean.
        """
        means, levels = self.means, self.accumulator.request.levels
        in_tail = (1 - levels) * np.abs(self.figures.expected_shortfall.value[-1])
        slack = _NEGLIGIBLE * min(abs(self.book.expected_loss[-1]), in_tail.min()) + 1e-12 * self.book.total_exposure
        known = means.surprise if self.book.copula.lgd_correlation else means.surprise + means.lgd_effect
        gap = batch_estimate(known[:, -1])
        return bool(abs(gap.value) > 6 * gap.error + slack)

    def _tail_is_thin(self, date: int, level: float) -> bool:
        """Judged by the paths that have lost something, at or beyond the value at risk, and by their weights."""
        law = self.laws[date]
        cell = law.locate(np.array([1 - level]))[0][0]
        in_tail = (np.arange(len(law.mass)) >= cell) & (law.values > law.range.least)
        return bool(
            law.effective_paths(in_tail.astype(np.float64)) < _FEWEST_TAIL_PATHS and self.book.expected_loss[date] != 0
        )

    def warnings(self) -> list[str]:
        """A sentence for each kind of figure whose errors rest on too few paths."""
        request, mend = self.accumulator.request, "so its figures and their errors are unreliable; raise method.paths"
        thin = [level for level in request.levels if any(self._tail_is_thin(at, level) for at in request.reported)]
        when = "" if any(self._tail_is_thin(-1, level) for level in thin) else " at dates before the horizon"
        found = [f"too few paths reach the tail at level {_listed(thin)}{when}, {mend}"] if thin else []
        if self._misses_the_mean():
            found.append(f"the portfolio's simulated mean loss is over 6 errors from the exact one, {mend}")
        if self._misses_rare_states():
            found.append(f"too few paths reach rare states of the factors that add to the shortfall, {mend}")
        terms = zip(request.tranche_bounds[0], request.tranche_ends, strict=True)
        if remote := sorted({attachment for attachment, end in terms if self._tranche_is_remote(attachment, end)}):
            found.append(f"too few paths reach the tranche that attaches at {_listed(remote)}, {mend}")
        return found

    def _tranche_is_remote(self, attachment: float, end: int) -> bool:
        law, bottom = self.laws[end], attachment * self.book.total_exposure
        return law.paths[law.values > bottom].sum() < _FEWEST_TAIL_PATHS and self._most_lost(end) > bottom * (1 + 1e-9)

    def _most_lost(self, date: int) -> float:
        book = self.book
        loss = book.loss if book.outcomes is None else book.outcomes.bounds("loss")[1]
        exposure = book.exposure if book.outcomes is None else book.outcomes.bounds("tranche_notional")[1]
        return float(((exposure if has_random_lgd(book) else loss) * book.count) @ (book.default[date] * loss > 0))


def _listed(numbers: list[float]) -> str:
    return " and ".join(f"{number:.10g}" for number in numbers)


def _by_date_and_level(estimates: list[list[Estimate]]) -> Estimate:
    values, deviations = (np.array([[one[part] for one in row] for row in estimates]) for part in range(2))
    return Estimate(values, np.moveaxis(deviations, -1, 0))
