"""The cells into which a simulated amount is sorted, and the law that the batches' histograms give."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.figures.measures import TIE
from riskbatch.kernels.simulation.histograms import FIRST, MASS, PATHS, SECOND, HistogramCells, add_to_histogram
from riskbatch.portfolio.distributions import Distribution
from riskbatch.portfolio.estimates import Estimate

_MOST_DOUBLINGS = 20
_LEAST_FACTOR = 0.1
_SCORES = np.outer([-1, 1], np.linspace(1, 4, 13)).ravel()


def batch_estimate(batches: Floats) -> Estimate:
    """The mean over a first axis of independent batches, with a deviation for each batch.

    The error is itself estimated. Dividing by 3 less than the number gives the mean's miss over it a variance of 1.
    """
    mean = batches.mean(axis=0)
    return Estimate(mean, (batches - mean) / np.sqrt(len(batches) * (len(batches) - 3)))


class Range(NamedTuple):
    """What an amount can be, in money. Either end may have either sign."""

    least: float
    most: float
    unit: float = 0.0
    """What all amounts are multiples of, or 0."""


@dataclass(frozen=True)
class Binning:
    """The histogram cells, at every date, of an amount with a known range."""

    cells: HistogramCells
    anchors: Floats
    range: Range

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a histogram: cells of all dates, and the four sums of each."""
        return len(self.anchors), 4

    def add(self, amounts: Floats, weights: Floats, histogram: Floats) -> None:
        """Adds amounts by path and date to `histogram`, with the paths' weights."""
        add_to_histogram(self.cells, self.anchors, np.ascontiguousarray(amounts), weights, histogram)

    def last_cells(self, amounts: Floats) -> Integers:
        """The places of these amounts among the cells of the last date."""
        cells = self.cells
        places = np.maximum((amounts - cells.origin[-1]) * (1 / cells.width[-1]), 0.0)
        return np.minimum(_cells(places, cells.bits), cells.starts[-1] - cells.starts[-2] - 1)

    def law(self, histograms: Floats, paths: Floats, date: int, *, keep_factors: bool = False) -> "SimulatedLaw":
        """The law at one date, from histograms by batch and the batches' numbers of paths.

        What a batch's mean weight lacks of 1 is noise of the heavy paths. So each cell makes it up by its own mean
        weight, which leaves a well-sampled tail alone.
        """
        cells = np.arange(*self.cells.starts[date : date + 2])
        cells = cells[histograms[:, cells[0] : cells[-1] + 1, MASS].max(axis=0) > 1e-190]
        own = histograms.take(cells, axis=1)
        mass = own[:, :, MASS] / paths[:, None]
        heaviness = mass.sum(axis=0) / own[:, :, PATHS].sum(axis=0)
        lifts = (1 - mass.sum(axis=1)) / np.maximum(mass @ heaviness, 1e-300)
        factors = np.maximum(1 + np.outer(lifts, heaviness), _LEAST_FACTOR)
        factors /= (factors * mass).sum() / len(mass)
        scales = factors / paths[:, None]
        for moment in (MASS, FIRST, SECOND):
            own[:, :, moment] *= scales
        return SimulatedLaw(own, cells, self.anchors[cells], self.range, factors if keep_factors else None)


def fit_binning(pilot: Floats, weights: Floats, amounts: Range) -> Binning:
    """Cells for the amounts of a range, from a few paths' amounts by date.

    A lattice that is not too long gets a cell for each of its points.
    """
    dates, pilot = pilot.shape[1], pilot - amounts.least
    bound, unit = amounts.most - amounts.least, amounts.unit
    bits = int(np.clip(11 - np.log2(max(dates, 1)) // 1.5, 4, 11))
    if bound == 0 or (unit and bound / unit < 8 << bits):
        bits, width = bits + 4, np.full(dates, unit or 1.0)
        origin = -width / 2
    else:
        origin, span = np.array([_body(column, weights, bound) for column in pilot.T]).reshape(dates, 2).T
        width = np.maximum(np.maximum(span, bound / 2**_MOST_DOUBLINGS) / (1 << bits), unit)
        # The first cell holds the least amount, and hardly anything else, apart from the rest.
        origin = (np.floor(origin / unit) - 0.5) * unit if unit else origin - width * (1 - 1e-6)
    cells = _cells((bound - origin) / width, bits) + 1
    starts = np.append(0, cells.cumsum())
    steps = np.arange(starts[-1]) - starts[:-1].repeat(cells)
    edges = _lower_edges(steps, bits)
    anchors = np.maximum(origin.repeat(cells) + width.repeat(cells) * edges, 0.0) + amounts.least
    return Binning(HistogramCells(origin + amounts.least, width, bits, starts), anchors, amounts)


def _cells(places: Floats, bits: int) -> Integers:
    """Of places that are counted in widths from the origin, as in `add_to_histogram`.

    A float's exponent and leading `bits` of mantissa, read as an integer, number cells that double in width.
    """
    base = np.float64(1 << bits)
    return ((places + base).view(np.int64) - base.view(np.int64)) >> (52 - bits)


def _lower_edges(cells: Integers, bits: int) -> Floats:
    """Where these cells start, in widths from the origin: the inverse of `_cells`."""
    base = np.float64(1 << bits)
    return ((cells << (52 - bits)) + base.view(np.int64)).view(np.float64) - base


def _body(amounts: Floats, weights: Floats, bound: float) -> tuple[float, float]:
    """Where the finest cells start, and how far they should reach."""
    order = np.argsort(amounts)
    rising = amounts[order]
    origin = max(0.0, rising[0] - 0.5 * (rising[-1] - rising[0]) - 1e-9 * bound)
    usual = max(
        rising[np.searchsorted(weights[order].cumsum(), 0.9 * weights.sum())], rising[rising > 0].min(initial=bound)
    )
    return origin, usual - origin


@dataclass(frozen=True)
class SimulatedLaw:
    """One date's occupied cells. Each stands at the mean of its amounts, so means beyond a cell are exact."""

    histograms: Floats
    cells: Integers
    anchors: Floats
    range: Range
    factors: Floats | None
    """By batch and cell, what the paths' weights were multiplied by."""

    @cached_property
    def _sums(self) -> Floats:
        return self.histograms.mean(axis=0)

    @cached_property
    def mass(self) -> Floats:
        """By cell, its probability."""
        return self._sums[:, MASS]

    @cached_property
    def paths(self) -> Floats:
        """By cell, the number of paths that fell into it."""
        return self.histograms[:, :, PATHS].sum(axis=0)

    @cached_property
    def beyond(self) -> Floats:
        """By cell, the probability of all higher cells."""
        return np.append(self.mass[:0:-1].cumsum()[::-1], 0.0)

    @cached_property
    def cell_std(self) -> Floats:
        """The standard deviation within each cell; 0 if it holds one amount."""
        square = self._sums[:, SECOND] / self.mass
        variance = square - (self._sums[:, FIRST] / self.mass) ** 2
        return np.sqrt(np.where(variance > 1e-9 * square + (1e-13 * self.anchors) ** 2, variance, 0.0))

    @cached_property
    def values(self) -> Floats:
        """By cell, the mean of its amounts, in money."""
        means = np.maximum(self.anchors + self._sums[:, FIRST] / self.mass, self.range.least)
        return np.where(self.cell_std > 0, means, self._on_lattice(means))

    def _on_lattice(self, amounts: Floats) -> Floats:
        unit = self.range.unit
        return np.rint(amounts / unit) * unit if unit else amounts

    def distribution(self) -> Distribution:
        """The law with the standard error of each probability."""
        return Distribution(self.values, self.mass, batch_estimate(self.histograms[:, :, MASS]).error)

    def locate(self, tails: Floats) -> tuple[Integers, Floats]:
        """The cell of the quantile that leaves each tail probability, and the share of the cell in that tail."""
        cell = np.searchsorted(-self.beyond, -np.maximum(tails, 0.0) * (1 + TIE))
        return cell, ((tails - self.beyond[cell]) / self.mass[cell]).clip(0, 1)

    def quantiles(self, tails: Floats) -> Floats:
        """The amounts, in money, that leave these tail probabilities.

        Within a cell the amounts are taken to be even, with its mean and spread.
        """
        cell, share = self.locate(tails)
        inside = self.values[cell] + np.sqrt(3) * self.cell_std[cell] * (1 - 2 * share)
        return self._on_lattice(np.maximum(inside, self.range.least))

    def tail_masses(self, cell: int, share: float) -> Floats:
        """By batch, the probability beyond a cell with a share of the cell itself."""
        return self.histograms[:, cell + 1 :, MASS].sum(axis=1) + share * self.histograms[:, cell, MASS]

    def effective_paths(self, parts: Floats) -> Floats:
        """How many equal paths lie in these parts of the cells (a column each); fewer if the weights are uneven."""
        mass = batch_estimate(np.einsum("bc,c...->b...", self.histograms[:, :, MASS], parts))
        paths = np.einsum("c,c...->...", self.paths, parts > 0)
        return np.minimum(paths, (mass.value / np.maximum(mass.error, 1e-9 * mass.value + 1e-300)) ** 2)

    def tail_measures(self, level: float) -> tuple[Estimate, Estimate]:
        """The value at risk and the expected shortfall at one level, in money, with their errors."""
        tail = 1 - level
        cell, share = (found[0] for found in self.locate(np.array([tail])))
        # On a lattice the quantile jumps. A jump that is k errors of the tail probability away counts as k errors.
        lower, upper = (batch_estimate(self.tail_masses(cell, part)).error for part in (1.0, 0.0))
        value = self.quantiles(np.array([tail]))[0]
        moved = self.quantiles(tail + _SCORES * np.where(_SCORES > 0, lower, upper))
        error = np.hypot(np.abs((moved - value) / _SCORES).max(), self.cell_std[cell] / 2)
        above = self.histograms[:, cell + 1 :]
        excess = (above[:, :, FIRST] + above[:, :, MASS] * (self.anchors[cell + 1 :] - value)).sum(axis=1)
        inside = self.values[cell] + np.sqrt(3) * self.cell_std[cell] * (1 - share) - value
        excess += share * inside * self.histograms[:, cell, MASS]
        shortfall = batch_estimate(value + excess / tail)
        # All batches share the guess that the quantile's cell is even inside. This is half the most that it can cost.
        within_cell = self.cell_std[cell] * np.sqrt(share * (1 - share)) * self.mass[cell] / tail / 2
        deviations = np.append(shortfall.deviations, within_cell)
        return Estimate(value, np.array([error])), Estimate(shortfall.value, deviations)
