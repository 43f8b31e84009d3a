"""What one rounded lattice shows of a sum's figures, and what it may hide."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.figures.lattice_figures import LUMPY_CELLS, LowerLaw, read_figures
from riskbatch.kernels.figures.refinement import Rounding
from riskbatch.kernels.recursion.nodes import total_moments
from riskbatch.portfolio.factor.laws.lattice_plan import PlacedSum
from riskbatch.portfolio.factor.sums.factor_sum import LEFT_OUT, FactorSum, LawRequest

_GRANULAR_BLUR = 1.5
"""In cells: how far summing small names by their moments may move the sum."""


class Readings(NamedTuple):
    """All but `rounding` are by date."""

    laws: list[LowerLaw]
    means: Floats
    found: Floats
    """As `read_figures` fills it in, with the standard deviation as the last column."""
    rounding: Rounding


def read_lattice(placed: PlacedSum, request: LawRequest) -> Readings:
    """The laws and figures at the sum's dates."""
    whole, nodes, (unit, bottom, top, resolution, *_) = placed.whole, placed.nodes, placed.plan
    probabilities, moments, splits_steps = placed.laws()
    means, std, std_error = total_moments(nodes, moments[0], moments[1])
    means, movements = whole.origin + unit * means, whole.mean_movements()
    found = np.zeros((len(std), 4, 2 * len(request.levels) + len(request.layer_ends) + 1))
    found[:, 0, -1], found[:, 1, -1] = unit * std, unit * std_error
    blur, is_granular = unit * splits_steps, placed.granular is not None
    if is_granular and movements[0]:
        blur = _GRANULAR_BLUR * unit
        # The exact mean shows what interpolating the moments has cost.
        found[0, 1, -1] += unit * std[0] * abs(means[0, 0] - whole.mean[0]) / movements[0]
    start, left_out, laws = whole.origin + unit * bottom, LEFT_OUT * resolution.tail, []
    for date, moves in enumerate((movements > 0).tolist()):
        own = probabilities[:, date].copy()
        laws.append(LowerLaw(own, means[date], start, unit, whole.lowest, whole.highest, blur * moves, left_out))
        read_figures(laws[-1], request.levels, request.layers, found[date])
    rounding = Rounding(
        unit=unit,
        start=start,
        reach=whole.origin + unit * top,
        origin=whole.origin,
        lowest=whole.lowest,
        blur=blur,
        noises=np.sign(movements) * (_noise(placed) if blur else 0.0),
        variance_rate=_variance_rate(placed),
        is_lowest_exact=bool(whole.lowest == whole.origin and blur <= whole.smallest_step()),
        has_granular_part=is_granular,
    )
    return Readings(laws, means[:, 0], found, rounding)


def _noise(placed: PlacedSum) -> float:
    unit, large = placed.plan.unit, placed.large
    return unit * math.sqrt(1 + np.minimum(large.sizes, unit) @ large.count / unit)


def _variance_rate(placed: PlacedSum) -> float:
    """If all names within reach are equally likely to move, and each step is split evenly."""
    whole, (unit, bottom, top, *_) = placed.whole, placed.plan
    end = whole.sizes.searchsorted(unit * (top - bottom), side="right")
    split = slice(len(whole.count) - len(placed.large.count), end)
    variance = unit * (np.minimum(whole.sizes[split], unit / 4) @ whole.count[split])
    return float(variance / (whole.sizes[:end] @ whole.count[:end])) if variance else 0.0


def add_ripples(read: Readings, whole: FactorSum, request: LawRequest) -> None:
    """Adds to the hidden errors of the quantiles that look smooth what ripples too fine to show may do."""
    unit, levels = read.rounding.unit, len(request.levels)
    for law, found, movement in zip(read.laws, read.found, whole.mean_movements().tolist(), strict=True):
        for level, (quantile, _, hidden) in enumerate(found[:3, :levels].T.tolist()):
            if hidden < law.blur and not math.isnan(quantile):
                allowed = request.tolerance * max(abs(quantile), 10 * unit)
                hidden += whole.ripples().quantile_error(abs(quantile - whole.origin), movement, unit, allowed)
                found[2, level] = min(hidden, LUMPY_CELLS * law.blur)
