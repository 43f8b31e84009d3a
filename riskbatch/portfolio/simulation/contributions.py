"""Each name's and each segment's share of the simulated figures, from a second pass over the same paths."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.job.workload import BlockMap
from riskbatch.kernels.simulation.every_name import Changes
from riskbatch.kernels.simulation.histograms import MASS
from riskbatch.kernels.simulation.path_losses import LOSS
from riskbatch.portfolio.estimates import Contributions, Estimate
from riskbatch.portfolio.segments.split import Split
from riskbatch.portfolio.simulation.blocks import BATCHES, Blocks, Experiment, tasks
from riskbatch.portfolio.simulation.estimates import Sample
from riskbatch.portfolio.simulation.histogram import Binning, SimulatedLaw
from riskbatch.portfolio.simulation.risks import MOST_COPIES, Risks
from riskbatch.portfolio.simulation.uneven_loans import UnevenLoans, uneven_loans

_LGD_EFFECT, _COVARIANCE, _FIRST_LEVEL = range(3)
"""Columns of the sums by name, which one kernel call fills together. Each level's window follows, then each tail."""
_ENOUGH_FOR_AN_ATOM = 200
_FEW_ATOMS, _ENOUGH_AMONG_FEW = 32, 40
"""On a coarse lattice other names make up the neighbouring atoms, so a noisy atom is better than a window."""
_PATHS_IN_DOUBT = 2.5
_MOST_RAISED = 2.0
"""How far the scatter of single paths may raise the batches' variance. Beyond that, the gap is the strata's gain."""
_WIDEST_WINDOW, _FARTHEST_LOSS = 0.5, 0.15
"""Relative to the tail probability and to the value at risk."""


@dataclass(frozen=True)
class _NameSums:
    """Sums by name and then by segment, in columns: LGD effect, covariance with the loss, windows and tails."""

    experiment: Experiment
    binning: Binning
    by_cell: Floats
    """The part that each cell of the horizon plays in each window and tail."""
    factors: Floats
    """By batch and cell, what the law of the loss has multiplied the weights by."""
    mean_loss: float
    expected_losses: Floats
    changes: Changes | None
    split: Split | None
    uneven: UnevenLoans | None

    def __call__(self, blocks: Blocks) -> tuple[Floats, Floats, Floats]:
        """The sums; the names' sums of squares; and by column, the sums of the weights' first three powers."""
        width = _FIRST_LEVEL + self.by_cell.shape[1]
        shares, powers = np.zeros((2, len(self.expected_losses), width)), np.zeros((3, width))
        excess = np.zeros((2, 0 if self.uneven is None else len(self.uneven.loans), width))
        for number in blocks.numbers:
            for paths in self.experiment.block(blocks.batch, number):
                loss = paths.amounts[LOSS, :, -1]
                cells = self.binning.last_cells(loss)
                in_tails = self.by_cell[cells] * self.factors[blocks.batch, cells, None]
                parts = [np.ones(len(loss)), loss - self.mean_loss, in_tails]
                columns = np.ascontiguousarray(np.column_stack(parts) * paths.weights[:, None])
                paths.share_out(columns, shares)
                if self.changes is not None:
                    for ratings in paths.ratings:
                        ratings.share_out(self.changes, columns, shares)
                if self.uneven is not None:
                    self.uneven.share_out(self.experiment.source, paths, columns, excess)
                squares = columns * columns
                powers += [columns.sum(axis=0), squares.sum(axis=0), (squares * columns).sum(axis=0)]
        sums = shares[0]
        sums[:, _COVARIANCE] -= powers[0, _COVARIANCE] * self.expected_losses
        if self.split is not None:
            by_segment = self.split.add_up(sums.T)
            if self.uneven is not None:
                excess[0, :, _COVARIANCE] -= powers[0, _COVARIANCE] * self.uneven.mean_excess
                by_segment += self.split.add_loans(excess[0].T, self.uneven.loans)
            sums = np.vstack([sums, by_segment.T])
        return sums, shares[1], powers


class _Moments:
    """Of batches by row and column, and of a companion by column. Keeping the batches would take too much room."""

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
        """The mean over the batches, by row and column."""
        return self._first + self._sums / BATCHES

    def error(self, slope: Floats) -> Floats:
        """The standard error of the mean of batch - slope * companion, by row and column."""
        gaps = np.array(self._companions) - self._companions[0]
        squares = self._squares - 2 * slope * self._products + slope**2 * (gaps**2).sum(axis=0)
        squares -= (self._sums - slope * gaps.sum(axis=0)) ** 2 / BATCHES
        return np.sqrt(np.maximum(squares, 0.0) / (BATCHES * (BATCHES - 1)))


def contributions(
    sample: Sample, risks: Risks, blocks: int, map_blocks: BlockMap
) -> tuple[Contributions, Contributions | None]:
    """Each name's part of the figures at the horizon, in money; and each segment's, if the request has any.

    Each gets its mean loss on the paths behind a total. What those means lack of the total is dealt out by their
    sizes, which is safe also where they have both signs and the total is near 0.
    """
    figures, request, names = sample.figures, sample.accumulator.request, len(sample.book.count)
    law, levels, split = sample.laws[-1], len(request.levels), request.segments
    parts = _cell_parts(law, 1 - request.levels, sample.least_size)
    name_sums, masses = _name_sums(sample, risks, parts), law.histograms[:, :, MASS] @ parts
    moments, squares, powers = _second_pass(sample, name_sums, masses, blocks, map_blocks)
    wholes = (figures.loss_std, figures.value_at_risk, figures.expected_shortfall)
    totals = np.hstack([0.0, *(whole.value[-1] for whole in wholes)])
    total_errors = np.hstack([0.0, *(whole.error[-1] for whole in wholes)])
    variance = moments.mean[:names, _COVARIANCE].sum()
    units = np.hstack([1.0, totals[_COVARIANCE] / variance if variance else 0.0, 1 / masses.mean(axis=0)])
    means = moments.mean * units
    portions = np.abs(means[:names]) / np.maximum(np.abs(means[:names]).sum(axis=0), 1e-300)
    if split is not None:
        portions = np.vstack([portions, split.add_up(portions.T).T])
    values = means + portions * (totals - means[:names].sum(axis=0))
    windows, tails = slice(_FIRST_LEVEL, _FIRST_LEVEL + levels), slice(_FIRST_LEVEL + levels, None)
    slopes = means.copy()
    slopes[:, _LGD_EFFECT], slopes[:, _COVARIANCE] = 0.0, moments.mean[:, _COVARIANCE] / (variance or np.inf)
    # Had a batch put too much probability in the tail, the excess would have lain at the value at risk.
    slopes[:, tails], total_errors[tails] = values[:, windows], 0.0
    own_errors, in_levels = moments.error(slopes) * np.abs(units), slice(_FIRST_LEVEL, None)

    by_paths = _variance_of_paths(sample, squares, powers, means, slopes)[:, in_levels]
    stakes = risks.stakes
    if split is not None:
        by_paths, stakes = _with_segments(split, by_paths, stakes, portions[names:, in_levels])
    by_batches = own_errors[:, in_levels] ** 2
    # Where a name's defaults or survivals in a tail are few, their number says little of its error.
    weights, _, cubes = np.maximum(powers[:, in_levels], 1e-100)
    heavy_paths = np.minimum(_PATHS_IN_DOUBT * np.sqrt(cubes / weights) / weights, 1.0)
    few_paths = np.outer(stakes, heavy_paths * ((totals[in_levels] != 0) | (sample.least_size > 0)))
    own_errors[:, in_levels] = np.sqrt(by_paths.clip(by_batches, _MOST_RAISED * by_batches) + few_paths**2)
    errors = np.hypot(own_errors, portions * total_errors)
    mean_losses = _mean_losses(name_sums) + moments.mean[:, _LGD_EFFECT]

    def of_rows(rows: slice) -> Contributions:
        tied = Estimate(mean_losses[rows], own_errors[None, rows, _LGD_EFFECT])
        return Contributions(
            loss_std=Estimate(values[rows, _COVARIANCE], errors[None, rows, _COVARIANCE]),
            value_at_risk=Estimate(values[rows, windows].T, errors[rows, windows].T[None]),
            expected_shortfall=Estimate(values[rows, tails].T, errors[rows, tails].T[None]),
            expected_loss=tied if sample.book.copula.lgd_correlation else None,
        )

    return of_rows(slice(names)), None if split is None else of_rows(slice(names, None))


def _variance_of_paths(sample: Sample, squares: Floats, powers: Floats, means: Floats, slopes: Floats) -> Floats:
    """By name and column, the variance of a share if paths and copies were independent; 0 for a counted row.

    It rests on every default, so it is far steadier than the batches' variance, which now and then is half the truth.
    """
    count = sample.book.count[:, None]
    means, slopes = means[: len(count)], slopes[: len(count)]
    about_slope = squares - (2 * means - slopes) * slopes * powers[1] / count
    return np.maximum(about_slope, 0.0) * (count <= MOST_COPIES) / np.maximum(powers[0] ** 2, 1e-200)


def _with_segments(split: Split, variances: Floats, stakes: Floats, portions: Floats) -> tuple[Floats, Floats]:
    """The names' variances and stakes, followed by the segments'. A large segment's luck is mostly the total's."""
    largest = np.zeros(split.size)
    for segments in split.of_loan:
        np.maximum.at(largest, segments, stakes[split.loan_name] * split.loan_part)
    own = split.add_loans(variances[split.loan_name].T * split.loan_part**2).T * (1 - portions) ** 2
    return np.vstack([variances, own]), np.append(stakes, largest)


def _mean_losses(sums: _NameSums) -> Floats:
    """By name and then by segment, the exact mean loss at mean LGD."""
    if sums.split is None:
        return sums.expected_losses
    excess = 0.0 if sums.uneven is None else sums.split.add_loans(sums.uneven.mean_excess, sums.uneven.loans)
    return np.append(sums.expected_losses, sums.split.add_up(sums.expected_losses) + excess)


def _cell_parts(law: SimulatedLaw, tails: Floats, least_size: float) -> Floats:
    """By occupied cell, its part in each level's window and then in each tail."""
    cells, shares = law.locate(tails)
    windows = [_window(law, cell, tail, least_size) for cell, tail in zip(cells, tails, strict=True)]
    places = np.arange(len(law.mass))[:, None]
    return np.column_stack([*windows, np.where(places == cells, shares, places > cells)])


def _name_sums(sample: Sample, risks: Risks, parts: Floats) -> _NameSums:
    accumulator, starts = sample.accumulator, sample.accumulator.losses.cells.starts
    by_cell = np.zeros((starts[-1] - starts[-2], parts.shape[1]))
    by_cell[sample.laws[-1].cells - starts[-2]] = parts
    factors = np.ones((BATCHES, len(by_cell)))
    factors[:, sample.laws[-1].cells - starts[-2]] = sample.laws[-1].factors
    split = accumulator.request.segments
    return _NameSums(
        experiment=accumulator.experiment,
        binning=accumulator.losses,
        by_cell=by_cell,
        factors=factors,
        mean_loss=sample.figures.expected_loss.value[-1],
        expected_losses=sample.book.expected_loss_by_name,
        changes=None if risks.moves is None else risks.moves.changes,
        split=split,
        uneven=None if split is None else uneven_loans(sample.book, risks, split),
    )


def _second_pass(
    sample: Sample, name_sums: _NameSums, masses: Floats, blocks: int, map_blocks: BlockMap
) -> tuple[_Moments, Floats, Floats]:
    """The batches' moments, and the other two sums of `_NameSums` over all paths. `masses` are by batch and level."""
    squares, powers, names = np.zeros(1), np.zeros(1), len(sample.book.count)
    moments, answers = _Moments(), zip(tasks(0, blocks), map_blocks(name_sums, tasks(0, blocks)), strict=True)
    for batch, parts in groupby(answers, key=lambda answer: answer[0].batch):
        shares = np.zeros(1)
        for _, (own_shares, own_squares, own_powers) in parts:
            shares = shares + own_shares / sample.paths[batch]
            squares, powers = squares + own_squares, powers + own_powers
        moments.add(shares, np.append(shares[:names, :_FIRST_LEVEL].sum(axis=0), masses[batch]))
    return moments, squares, powers


def _window(law: SimulatedLaw, cell: int, tail: float, least_size: float) -> Floats:
    """The cells over which the contribution to value at risk is averaged: its own, if that is a well-sampled atom."""
    reach = min(tail, 1 - tail) * min(_WIDEST_WINDOW, 2 * law.paths[cell:].sum() ** -0.2)
    overlap = np.minimum(law.beyond + law.mass, tail + reach) - np.maximum(law.beyond, tail - reach)
    overlap[cell] = max(overlap[cell], min(reach, law.mass[cell]))
    is_near = np.abs(law.values - law.values[cell]) <= _FARTHEST_LOSS * max(abs(law.values[cell]), least_size)
    window, alone = (overlap / law.mass).clip(0, 1) * is_near, (np.arange(len(law.mass)) == cell).astype(np.float64)
    enough = _ENOUGH_AMONG_FEW if np.count_nonzero(window) <= _FEW_ATOMS else _ENOUGH_FOR_AN_ATOM
    return alone if law.cell_std[cell] == 0 and law.effective_paths(alone) >= enough else window
