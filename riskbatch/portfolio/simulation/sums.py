"""What is kept of the paths: histograms and a few means, which take the same room for any number of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.simulation.path_losses import DEFAULTED, LOSS, LOSS_AT_MEAN_LGD, REPAID
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.units import shared_unit
from riskbatch.portfolio.estimates import FigureRequest
from riskbatch.portfolio.simulation.blocks import BATCHES, Blocks, Experiment
from riskbatch.portfolio.simulation.histogram import Binning, Range, fit_binning
from riskbatch.portfolio.simulation.risks import Risks
from riskbatch.portfolio.simulation.sources.claims import has_random_lgd
from riskbatch.portfolio.simulation.sources.ratings import RatingMoves

_PILOT_PATHS = 256
_PRICE_NOISE = 1e-12
"""Of an exposure: changes of value are differences of prices."""


class PathSums(NamedTuple):
    """Weighted sums over paths. With a first axis for the batches, the sums of a whole run."""

    paths: Floats
    weight: Floats
    """The sum of the weights, whose mean is the number of paths."""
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
class Accumulator:
    """Draws blocks of paths and returns their `PathSums`. It travels to the workers, so it holds no rows."""

    experiment: Experiment
    request: FigureRequest
    exposure: float
    expected_loss: Floats
    expected_written: Floats
    losses: Binning
    reductions: Binning

    def empty(self, *batches: int) -> PathSums:
        """Sums of 0; with a first axis for the batches if their number is given."""
        dates, tranches = len(self.expected_loss), len(self.request.tranche_ends)

        def zeros(*shape: int) -> Floats:
            return np.zeros((*batches, *shape))

        return PathSums(
            paths=zeros(1),
            weight=zeros(1),
            losses=zeros(*self.losses.shape),
            reductions=zeros(*self.reductions.shape),
            surprise=zeros(dates),
            lgd_effect=zeros(dates),
            squares=zeros(dates),
            written=zeros(dates),
            lost=zeros(dates, tranches),
            down=zeros(dates, tranches),
        )

    def __call__(self, blocks: Blocks) -> PathSums:
        sums = self.empty()
        for number in blocks.numbers:
            for amounts, weights in self.experiment.amounts(blocks.batch, number):
                self._add(amounts, weights, sums)
                del amounts, weights  # or they would be held while the next are drawn
        return sums

    def _add(self, amounts: Floats, weights: Floats, sums: PathSums) -> None:
        def mean(values: Floats) -> Floats:
            return np.einsum("p,pd->d", weights, values)

        loss, at_mean_lgd, request = amounts[LOSS], amounts[LOSS_AT_MEAN_LGD], self.request
        sums.paths[:] += len(weights)
        sums.weight[:] += weights.sum()
        self.losses.add(loss, weights, sums.losses)
        self.reductions.add(_reduction(amounts[:, :, request.with_distribution]), weights, sums.reductions)
        sums.surprise[:] += mean(at_mean_lgd - self.expected_loss)
        sums.lgd_effect[:] += mean(loss - at_mean_lgd)
        sums.squares[:] += mean((loss - self.expected_loss) ** 2)
        if not len(request.tranche_ends):
            return
        written = _reduction(amounts) if request.recovery_writes_down else amounts[REPAID]
        sums.written[:] += mean(written + request.recovery_writes_down * (loss - at_mean_lgd) - self.expected_written)
        for tranche, (bottom, top) in enumerate(self.exposure * request.tranche_bounds.T):
            sums.lost[:, tranche] += mean((loss - bottom).clip(0, top - bottom)) / (top - bottom)
            sums.down[:, tranche] += mean((written - (self.exposure - top)).clip(0, top - bottom)) / (top - bottom)


def _reduction(amounts: Floats) -> Floats:
    return amounts[DEFAULTED] - amounts[LOSS] + amounts[REPAID]


def accumulator_for(book: Book, risks: Risks, request: FigureRequest, experiment: Experiment) -> Accumulator:
    """The accumulator of the book's paths. A small pilot block only sets the histograms' cells."""
    amounts, weights = next(replace(experiment, block_size=_PILOT_PATHS).amounts(BATCHES, 0))
    losses, reductions = _ranges(risks.book)
    if risks.moves is not None:
        losses = _range_of_value(risks.book, risks.moves)
    return Accumulator(
        experiment=experiment,
        request=request,
        exposure=book.total_exposure,
        expected_loss=book.expected_loss,
        expected_written=_expected_written(risks.book, request.recovery_writes_down),
        losses=fit_binning(amounts[LOSS], weights, losses),
        reductions=fit_binning(_reduction(amounts)[:, request.with_distribution], weights, reductions),
    )


def _ranges(book: Book) -> tuple[Range, Range]:
    """What the loss and the fall in notional can be."""
    exposure, is_random = book.total_exposure, has_random_lgd(book)
    if book.outcomes is not None:
        least, most = (float(bound @ book.count) for bound in book.outcomes.bounds("loss"))
        most_owed = float(book.outcomes.bounds("tranche_notional")[1] @ book.count)
        return Range(least, most_owed if is_random else most), Range(min(exposure - most_owed, 0.0), exposure)
    if is_random:
        return Range(0.0, exposure), Range(0.0, exposure)
    recovery = book.exposure - book.loss
    reducing = recovery if book.prepay is None else np.append(recovery, book.exposure)
    most_lost = float(book.loss @ book.count)
    return Range(0.0, most_lost, shared_unit(book.loss)), Range(0.0, exposure, shared_unit(reducing))


def _range_of_value(book: Book, moves: RatingMoves) -> Range:
    """What the loss of a migrating book can be, given the book under the default model."""
    amounts, is_possible = moves.by_name.copy(), moves.chances > 0
    is_fixed = book.outcomes is None and not has_random_lgd(book)
    amounts[:, 0] += book.loss if is_fixed else 0.0
    amounts[~is_possible] = 0.0
    least, most = (float(ends @ book.count) for ends in (amounts.min(axis=1), amounts.max(axis=1)))
    if not is_fixed:
        return Range(least, most + _ranges(book)[0].most)
    return Range(least, most, shared_unit(np.abs(amounts).ravel(), noise=_PRICE_NOISE * book.exposure.max()))


def _expected_written(book: Book, recovery_writes_down: bool) -> Floats:
    """By date, the exact mean of what writes the tranches down from the top, at mean LGD."""
    if book.outcomes is not None:
        return book.total_exposure - book.outcomes.mean("notional" if recovery_writes_down else "tranche_notional")
    prepaid = 0.0 if book.prepay is None else book.prepay @ (book.exposure * book.count)
    return prepaid + recovery_writes_down * (book.default @ ((book.exposure - book.loss) * book.count))
