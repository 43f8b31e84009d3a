"""What is kept of the paths: histograms and a few means, which take the same room for any number of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.recursion.lattice import common_unit
from riskbatch.kernels.simulation.path_losses import DEFAULTED, LOSS, LOSS_AT_MEAN_LGD, PREPAID
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.estimates import FigureRequest
from riskbatch.portfolio.simulation.blocks import BATCHES, Blocks, Experiment
from riskbatch.portfolio.simulation.histogram import Scale, fit_scale

_PILOT_PATHS = 256


class Tally(NamedTuple):
    """Weighted sums over paths. With a first axis for the batches, the tally of a whole run."""

    weight: Floats
    losses: Floats
    reductions: Floats
    """Histograms of the loss at all dates, and of the fall in notional at those with a distribution."""
    surprise: Floats
    """By date, the loss at mean LGD less its exact mean."""
    lgd_effect: Floats
    """By date, the loss less the loss at mean LGD."""
    squares: Floats
    """By date, the squared distance of the loss from the plain expected loss."""
    written: Floats
    """By date, what writes the tranches down from the top, at mean LGD, less its exact mean."""
    lost: Floats
    down: Floats
    """By date and tranche, the shares that are lost and written down."""


@dataclass(frozen=True)
class Counter:
    """Tallies blocks. It travels to the workers, so it holds no rows."""

    experiment: Experiment
    demands: FigureRequest
    exposure: float
    expected_loss: Floats
    expected_written: Floats
    losses: Scale
    reductions: Scale

    def empty(self, *batches: int) -> Tally:
        dates, tranches = len(self.expected_loss), len(self.demands.tranche_ends)
        shapes = [(1,), self.losses.shape, self.reductions.shape, *[(dates,)] * 4, *[(dates, tranches)] * 2]
        return Tally._make(np.zeros((*batches, *shape)) for shape in shapes)

    def __call__(self, blocks: Blocks) -> Tally:
        tally = self.empty()
        for number in blocks.numbers:
            for amounts, weights in self.experiment.amounts(blocks.batch, number):
                self._add(amounts, weights, tally)
                del amounts, weights  # or they would be held while the next are drawn
        return tally

    def _add(self, amounts: Floats, weights: Floats, tally: Tally) -> None:
        def mean(values: Floats) -> Floats:
            return np.einsum("p,pd->d", weights, values)

        loss, at_mean_lgd, demands = amounts[LOSS], amounts[LOSS_AT_MEAN_LGD], self.demands
        tally.weight[:] += weights.sum()
        self.losses.add(loss, weights, tally.losses)
        self.reductions.add(_reduction(amounts[:, :, demands.with_distribution]), weights, tally.reductions)
        tally.surprise[:] += mean(at_mean_lgd - self.expected_loss)
        tally.lgd_effect[:] += mean(loss - at_mean_lgd)
        tally.squares[:] += mean((loss - self.expected_loss) ** 2)
        if not len(demands.tranche_ends):
            return
        written = _reduction(amounts) if demands.recovery_writes_down else amounts[PREPAID]
        tally.written[:] += mean(written + demands.recovery_writes_down * (loss - at_mean_lgd) - self.expected_written)
        for tranche, (bottom, top) in enumerate(self.exposure * demands.tranche_bounds.T):
            tally.lost[:, tranche] += mean((loss - bottom).clip(0, top - bottom)) / (top - bottom)
            tally.down[:, tranche] += mean((written - (self.exposure - top)).clip(0, top - bottom)) / (top - bottom)


def _reduction(amounts: Floats) -> Floats:
    return amounts[DEFAULTED] - amounts[LOSS] + amounts[PREPAID]


def counter_for(book: Book, demands: FigureRequest, experiment: Experiment) -> Counter:
    """A small pilot block only sets the histograms' cells."""
    amounts, weights = next(replace(experiment, block_size=_PILOT_PATHS).amounts(BATCHES, 0))
    exposure, recovery = book.total_exposure, book.exposure - book.loss
    is_random = len(experiment.source.severities.lgd) > 0
    reducing = recovery if book.prepay is None else np.append(recovery, book.exposure)
    loss_unit, reduction_unit = (0.0 if is_random else unit_of(steps) for steps in (book.loss, reducing))
    most_lost = exposure if is_random else float(book.loss @ book.count)
    prepaid = 0.0 if book.prepay is None else book.prepay @ (book.exposure * book.count)
    return Counter(
        experiment=experiment,
        demands=demands,
        exposure=exposure,
        expected_loss=book.expected_loss,
        expected_written=prepaid + demands.recovery_writes_down * (book.default @ (recovery * book.count)),
        losses=fit_scale(amounts[LOSS], weights, most_lost, loss_unit),
        reductions=fit_scale(_reduction(amounts)[:, demands.with_distribution], weights, exposure, reduction_unit),
    )


def unit_of(amounts: Floats) -> float:
    """The largest unit of which all the amounts are multiples, or 0."""
    positive = amounts[amounts > 0]
    return common_unit(positive, 1e-7 * positive.max()) if len(positive) else 0.0
