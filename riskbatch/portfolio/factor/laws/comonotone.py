"""The law of a sum over names with a correlation of 1. The factor alone decides it, so it needs no lattice."""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.recursion.outcomes import Cuts
from riskbatch.portfolio.distributions import distribution
from riskbatch.portfolio.factor.laws.measured import (
    DateFigures,
    Measured,
    figures_of,
    unmeasured,
)
from riskbatch.portfolio.factor.sums.factor_sum import (
    FactorSum,
    LawRequest,
)


def measure_comonotone(whole: FactorSum, request: LawRequest) -> Measured:
    """The figures and laws by date, exact but for rounding."""
    measured = unmeasured(len(whole.mean), request)
    for date in range(len(whole.mean)):
        one_date = whole.at(date)
        nodes = one_date.rule(whole.count, Resolution()).nodes
        values = one_date.origin + _sum_at(one_date.cuts(), nodes.factor)
        law = distribution(values, nodes.weights[0])
        figures = figures_of(law, law.std(), request)
        measured.record(date, figures, DateFigures._make(1e-12 * np.abs(figure) for figure in figures))
        if date in request.with_distribution:
            measured.laws[date] = law
    return measured


def _sum_at(cuts: Cuts, factor: Floats) -> Floats:
    """The sum of the steps at each value of the factor. It jumps wherever the factor passes a cut."""
    ends = np.arange(len(cuts.starts) - 1).repeat(np.diff(cuts.starts))
    further_in = np.where(np.diff(ends, append=-1) == 0, np.roll(cuts.step, -1), 0.0)
    jumps, values = (cuts.step - further_in) * cuts.copies[ends // 2], np.zeros(len(factor))
    for slope in np.unique(cuts.slope):
        offset = cuts.offset[cuts.slope == slope]
        order = np.argsort(-offset, kind="stable")
        passed = np.searchsorted(-offset[order], slope * factor)
        values += np.append(0.0, np.cumsum(jumps[cuts.slope == slope][order]))[passed]
    return values
