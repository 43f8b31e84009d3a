"""The law of a sum over names with a correlation of 1. The factor alone decides it, so it needs no lattice."""

import numpy as np

from riskbatch.dependence.interface import Resolution
from riskbatch.portfolio.distributions import distribution
from riskbatch.portfolio.factor.exit_sum import (
    ExitSum,
    LawRequest,
)
from riskbatch.portfolio.factor.measured import (
    DateFigures,
    Measured,
    figures_of,
    unmeasured,
)


def measure_comonotone(exit_sum: ExitSum, request: LawRequest) -> Measured:
    """The figures and laws by date, exact but for rounding."""
    measured = unmeasured(len(exit_sum.mean), request)
    exits = exit_sum.exits
    nodes = exit_sum.copula.rule(exits, exit_sum.count, Resolution()).nodes
    for date, span in enumerate(map(slice, nodes.starts[:-1], nodes.starts[1:])):
        values = np.zeros(span.stop - span.start)
        for offset, slope, amounts in zip(exits.offset[:, date], exits.slope[:, 0], exit_sum.amounts, strict=True):
            order = np.argsort(-offset, kind="stable")
            exited = np.searchsorted(-offset[order], slope * nodes.factor[span])
            values += np.append(0.0, np.cumsum((amounts * exit_sum.count)[order]))[exited]
        law = distribution(values, nodes.weights[0, span])
        figures = figures_of(law, law.std(), request)
        measured.record(date, figures, DateFigures._make(1e-12 * figure for figure in figures))
        if date in request.with_distribution:
            measured.laws[date] = law
    return measured
