"""Each name's share of the simulated figures, from a second pass over the same paths."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.job.workload import BlockMap
from riskbatch.kernels.simulation.path_losses import LOSS
from riskbatch.portfolio.estimates import Contributions, Estimate
from riskbatch.portfolio.simulation.blocks import BATCHES, Blocks, Experiment, tasks
from riskbatch.portfolio.simulation.estimates import Sample
from riskbatch.portfolio.simulation.histogram import Binning, SimulatedLaw
from riskbatch.portfolio.simulation.importance.sketch import sizes_of

_LGD_EFFECT, _COVARIANCE, _FIRST_LEVEL = range(3)
"""Columns of the sums by name, which one kernel call fills together. Each level's window follows, then each tail."""
_ENOUGH_FOR_AN_ATOM = 200
_PATHS_IN_DOUBT = 2.5
_WIDEST_WINDOW, _FARTHEST_LOSS = 0.5, 0.15
"""Relative to the tail probability and to the value at risk."""


@dataclass(frozen=True)
class _NameSums:
    """Sums by name, in columns: LGD effect, covariance with the loss, then each level's window and tail."""

    experiment: Experiment
    binning: Binning
    by_cell: Floats
    """The part that each cell of the horizon plays in each window and tail."""
    factors: Floats
    """By batch and cell, what the law of the loss has multiplied the weights by."""
    mean_loss: float
    expected_losses: Floats

    def __call__(self, blocks: Blocks) -> tuple[Floats, Floats]:
        """The sums by name and column; and by column, the sums of the paths' weights and of their cubes."""
        shares, drift = np.zeros((len(self.expected_losses), _FIRST_LEVEL + self.by_cell.shape[1])), 0.0
        powers = np.zeros((2, shares.shape[1]))
        for number in blocks.numbers:
            for paths in self.experiment.block(blocks.batch, number):
                loss = paths.amounts[LOSS, :, -1]
                cells = self.binning.last_cells(loss)
                in_tails = self.by_cell[cells] * self.factors[blocks.batch, cells, None]
                parts = [np.ones(len(loss)), loss - self.mean_loss, in_tails]
                columns = np.ascontiguousarray(np.column_stack(parts) * paths.weights[:, None])
                paths.share_out(columns, shares)
                powers += [columns.sum(axis=0), np.einsum("pc,pc,pc->c", columns, columns, columns)]
                drift += columns[:, _COVARIANCE].sum()
        shares[:, _COVARIANCE] -= drift * self.expected_losses
        return shares, powers


class _Moments:
    """Of batches by name and column, and of a companion by column. Keeping the batches would take too much room."""

    def __init__(self) -> None:
        self._companions: list[Floats] = []

    def add(self, batch: Floats, companion: Floats) -> None:
        """Takes in one more batch."""
        if not self._companions:
            self._first = batch
            self._sums, self._squares, self._products = np.zeros((3, *batch.shape))
        self._companions.append(companion)
        gap = batch - self._first
        self._sums += gap
        self._squares += gap**2
        self._products += gap * (companion - self._companions[0])

    @property
    def mean(self) -> Floats:
        """The mean over the batches, by name and column."""
        return self._first + self._sums / BATCHES

    def error(self, slope: Floats) -> Floats:
        """The standard error of the mean of batch - slope * companion, by name and column."""
        gaps = np.array(self._companions) - self._companions[0]
        squares = self._squares - 2 * slope * self._products + slope**2 * (gaps**2).sum(axis=0)
        squares -= (self._sums - slope * gaps.sum(axis=0)) ** 2 / BATCHES
        return np.sqrt(np.maximum(squares, 0.0) / (BATCHES * (BATCHES - 1)))


def contributions(sample: Sample, blocks: int, map_blocks: BlockMap) -> Contributions:
    """Each name's part of the figures at the horizon, in money.

    Each name gets the part of a total that it has in the paths behind that total.
    """
    figures, book, levels = sample.figures, sample.book, len(sample.accumulator.request.levels)
    plain = book.expected_loss_by_name
    parts, tail_masses = _cell_parts(sample.laws[-1], 1 - sample.accumulator.request.levels, sample.least_size)
    moments, one_path = _second_pass(sample, _name_sums(sample, plain, parts), tail_masses, blocks, map_blocks)
    sums = moments.mean.sum(axis=0)
    sums = np.where(sums != 0, sums, np.inf)
    wholes = (figures.loss_std, figures.value_at_risk, figures.expected_shortfall)
    totals = np.hstack([0.0, *(whole.value[-1] for whole in wholes)])
    total_errors = np.hstack([0.0, *(whole.error[-1] for whole in wholes)])
    windows, tails = slice(_FIRST_LEVEL, _FIRST_LEVEL + levels), slice(_FIRST_LEVEL + levels, None)
    shares = moments.mean / sums
    values, slopes = shares * totals, shares.copy()
    # Had a batch put too much probability in the tail, the excess would have lain at the value at risk.
    slopes[:, _LGD_EFFECT], slopes[:, tails], total_errors[tails] = 0.0, values[:, windows], 0.0
    own_errors = moments.error(slopes)
    errors = np.hypot(own_errors * totals / sums, shares * total_errors)
    # Where a name's defaults or survivals in a tail are few, their number says little of its error.
    uncertain = sizes_of(book).large * ((book.default[-1] > 0) & (book.default[-1] < 1))
    few_paths = np.outer(uncertain, _PATHS_IN_DOUBT * one_path * (totals[_FIRST_LEVEL:] != 0))
    errors[:, _FIRST_LEVEL:] = np.hypot(errors[:, _FIRST_LEVEL:], few_paths)
    tied = (
        Estimate(plain + moments.mean[:, _LGD_EFFECT], own_errors[None, :, _LGD_EFFECT])
        if book.copula.lgd_correlation
        else None
    )
    return Contributions(
        loss_std=Estimate(values[:, _COVARIANCE], errors[None, :, _COVARIANCE]),
        value_at_risk=Estimate(values[:, windows].T, errors[:, windows].T[None]),
        expected_shortfall=Estimate(values[:, tails].T, errors[:, tails].T[None]),
        expected_loss=tied,
    )


def _cell_parts(law: SimulatedLaw, tails: Floats, least_size: float) -> tuple[Floats, Floats]:
    """By occupied cell, its part in each level's window and then in each tail; and by batch the tails' masses."""
    cells, shares = law.locate(tails)
    windows = [_window(law, cell, tail, least_size) for cell, tail in zip(cells, tails, strict=True)]
    places = np.arange(len(law.mass))[:, None]
    masses = [law.tail_masses(cell, share) for cell, share in zip(cells, shares, strict=True)]
    return np.column_stack([*windows, np.where(places == cells, shares, places > cells)]), np.column_stack(masses)


def _name_sums(sample: Sample, plain: Floats, parts: Floats) -> _NameSums:
    accumulator, starts = sample.accumulator, sample.accumulator.losses.cells.starts
    by_cell = np.zeros((starts[-1] - starts[-2], parts.shape[1]))
    by_cell[sample.laws[-1].cells - starts[-2]] = parts
    factors = np.ones((BATCHES, len(by_cell)))
    factors[:, sample.laws[-1].cells - starts[-2]] = sample.laws[-1].factors
    mean_loss = sample.figures.expected_loss.value[-1]
    return _NameSums(accumulator.experiment, accumulator.losses, by_cell, factors, mean_loss, plain)


def _second_pass(
    sample: Sample, name_sums: _NameSums, tail_masses: Floats, blocks: int, map_blocks: BlockMap
) -> tuple[_Moments, Floats]:
    """The batches' moments; and the share of each window and tail that one of its heavier paths has."""
    powers = np.zeros((2, 1))
    moments, answers = _Moments(), zip(tasks(0, blocks), map_blocks(name_sums, tasks(0, blocks)), strict=True)
    for batch, parts in groupby(answers, key=lambda answer: answer[0].batch):
        shares = np.zeros(1)
        for _, (own_shares, own_powers) in parts:
            shares, powers = shares + own_shares / sample.paths[batch], powers + own_powers
        moments.add(shares, np.append(shares.sum(axis=0)[: -tail_masses.shape[1]], tail_masses[batch]))
    weights, cubes = np.maximum(powers[:, _FIRST_LEVEL:], 1e-100)
    return moments, np.minimum(np.sqrt(cubes / weights) / weights, 1 / _PATHS_IN_DOUBT)


def _window(law: SimulatedLaw, cell: int, tail: float, least_size: float) -> Floats:
    """The cells over which the contribution to value at risk is averaged: its own, if that is a well-sampled atom."""
    alone = (np.arange(len(law.mass)) == cell).astype(np.float64)
    if law.cell_std[cell] == 0 and law.effective_paths(alone) >= _ENOUGH_FOR_AN_ATOM:
        return alone
    reach = min(tail, 1 - tail) * min(_WIDEST_WINDOW, 2 * law.paths[cell:].sum() ** -0.2)
    overlap = np.minimum(law.beyond + law.mass, tail + reach) - np.maximum(law.beyond, tail - reach)
    overlap[cell] = max(overlap[cell], min(reach, law.mass[cell]))
    return (overlap / law.mass).clip(0, 1) * (
        np.abs(law.values - law.values[cell]) <= _FARTHEST_LOSS * max(abs(law.values[cell]), least_size)
    )
