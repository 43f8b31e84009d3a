"""A rough computing time of a simulation, for planning and for the choice of a method."""

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.job.settings import Method
from riskbatch.portfolio.simulation.method import DEFAULT_TOLERANCE, first_paths

_SEARCH, _A_NAME, _A_DATE = 0.06, 1e-6, 0.01
_A_PATH, _A_PATH_AND_DATE = 0.8e-6, 5e-8
_SCREENED, _TILTED, _FIRM = 0.9e-9, 4e-9, 4e-7
_BLENDED, _MIGRATING, _TILTED_MIGRATING = 2e-9, 1.5e-9, 8e-9
_RANDOM_LGD, _REPAYING, _A_DOUBLING_OF_DATES = 3e-9, 2e-8, 0.8e-9
"""All in seconds; those after the first five are for one name on one path, of which about a tenth default."""
_USUALLY_TILTED = 128
_USUAL_SPREAD = 0.35
"""The relative error of a shortfall times the root of the paths, on an ordinary book."""


def simulation_seconds(
    rows: Floats,
    dates: int,
    method: Method,
    *,
    contributions: bool = False,
    random_lgd: Flags | bool = False,
    repaying: bool = False,
    structural: Flags | bool = False,
    loadings: Flags | bool = False,
    migration: bool = False,
) -> Floats:
    """Seconds on one core for portfolios with these numbers of rows; on ordinary books, to a factor of about two."""
    paths = np.full(len(rows), float(method.paths or np.inf))
    if method.tolerance or not method.paths:
        needed = (_USUAL_SPREAD / (method.tolerance or DEFAULT_TOLERANCE)) ** 2
        paths = np.minimum(paths, np.maximum(needed, first_paths(rows, structural=structural)))
    tilted = np.where(structural, 0.0, _TILTED + _BLENDED * loadings + _TILTED_MIGRATING * migration)
    a_name = np.where(loadings | migration, _BLENDED * loadings + _MIGRATING * migration, _SCREENED)
    a_name = np.where(structural, _FIRM, a_name) + _RANDOM_LGD * random_lgd + _REPAYING * repaying
    a_name = a_name + _A_DOUBLING_OF_DATES * np.log2(dates)
    a_path = _A_PATH + _A_PATH_AND_DATE * dates + rows * a_name + np.minimum(rows, _USUALLY_TILTED) * tilted
    search = _SEARCH * (1 + 3 * np.asarray(loadings))  # many factors give many directions
    return np.asarray(
        search + dates * (_A_DATE + 0.1 * _A_NAME * rows) + _A_NAME * rows + (1 + contributions) * paths * a_path
    )
