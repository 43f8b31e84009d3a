"""A rough computing time of the recursion, for planning and for the choice of a method."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.job.settings import Settings
from riskbatch.portfolio.cost_drivers import CostDrivers
from riskbatch.portfolio.factor.method import ROUNDED_TOLERANCE

_A_PORTFOLIO, _A_ROUNDED_LAW = 1.5e-3, 1e-3
_A_NAME, _AN_OUTCOME = 3e-7, 2e-7
_A_PROBABILITY, _A_CELL, _A_SWEPT_CELL = 2.5e-9, 7e-11, 3e-10
_AN_EXACT_CELL = 2e-9
"""All in seconds; the last four at one node. A cell is passed once for each name, and swept once for each level."""
_CELLS, _LARGE_NAMES, _SWEPT_NAMES = 1200, 250, 3000
"""Of a usual last lattice at the default tolerance. Smaller names are summed by their moments."""
_STENCIL_POINTS, _NODES_FOR_SCALES, _STENCILS_FOR_SCALES = 40, 5, 30
_MOST_EXACT_UNITS = 100_000


def recursion_seconds(settings: Settings, drivers: CostDrivers) -> Floats:
    """Seconds on one core by portfolio; on ordinary books, to a factor of about two."""
    names, measures, is_repaying = drivers.names, settings.measures, drivers.outcomes > drivers.names
    fineness = math.sqrt(ROUNDED_TOLERANCE / (settings.method.tolerance or ROUNDED_TOLERANCE))
    nodes = (20 + 2 * np.sqrt(np.minimum(names, 40_000))) * np.where(drivers.mixes_scales, _NODES_FOR_SCALES, 1)
    points = np.minimum(nodes, _STENCIL_POINTS * np.where(drivers.mixes_scales, _STENCILS_FOR_SCALES, 1))
    moments = _A_NAME * names + drivers.outcomes * (_A_PROBABILITY * points + _AN_OUTCOME * is_repaying)
    cells = _CELLS * fineness * np.where(is_repaying, 3, 1)
    large_names = np.minimum(names, np.maximum(_LARGE_NAMES, np.minimum(names / 5, 1000)) * fineness)
    rounded = _A_ROUNDED_LAW + moments + _A_CELL * nodes * cells * large_names
    is_exact = (drivers.units <= _MOST_EXACT_UNITS) & ~is_repaying
    units = np.where(is_exact, drivers.units, 0.0)
    exact = nodes * (_A_PROBABILITY * names + _AN_EXACT_CELL * units)
    # The notional has a law at the horizon, and for the tranches of a book that repays at every date.
    laws = drivers.dates + np.where(is_repaying & drivers.has_tranches, drivers.dates, 1)
    is_shared_out = measures.contributions or bool(measures.segments)
    swept_names = np.minimum(names, _SWEPT_NAMES * fineness) * len(measures.levels) * is_shared_out
    sweeps = _A_SWEPT_CELL * nodes * swept_names * np.where(is_exact, units / 4, cells)
    return np.asarray(_A_PORTFOLIO + laws * np.where(is_exact, exact, rounded) + sweeps + 6 * moments * is_shared_out)
