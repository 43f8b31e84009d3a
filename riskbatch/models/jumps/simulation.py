"""Exit curves of jump processes by Brownian-bridge simulation."""

import math
from collections.abc import Sequence

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.job.settings import Method
from riskbatch.kernels.first_exit.bridge import DEFAULTED, PREPAID, count_exits
from riskbatch.kernels.simulation.streams import random_stream
from riskbatch.models.jumps.process import JumpProcess
from riskbatch.models.model import DEFAULT_PATHS, ExitCurves
from riskbatch.tables.rows import Finding

_FEW_DEFAULTS = 10
_MOST_EVENTS = 1e4


def simulated_curves(
    processes: Sequence[JumpProcess], distances: tuple[Floats, Floats], times: Floats, method: Method
) -> ExitCurves:
    """Simulated curves and their standard errors, as processes by dates like `times` (in years).

    `distances` are those of log value to the default barrier and to the prepay barrier, which may be infinite.
    """
    paths, (below, above) = method.paths or DEFAULT_PATHS, distances
    event_rates = np.array([(process.jump_rate - np.diag(process.generator)).max() for process in processes])
    too_many_events = event_rates * times[:, -1] > _MOST_EVENTS
    counts = np.zeros((3, *times.shape))
    for row in np.flatnonzero(~too_many_events).tolist():
        regimes, law = processes[row].packed(), processes[row].law.packed()
        place = (float(below[row]), float(below[row] + above[row]))
        # Keyed by the firm itself, so that errors of different firms are independent whatever their order.
        rng = random_stream(method.seed, "bridge", np.concatenate([regimes.ravel(), law, place]).tobytes().hex())
        counts[:, row] = count_exits(rng, regimes, law, place, np.array(times[row]), paths).cumsum(axis=1)
    curves = ExitCurves(counts[DEFAULTED] / paths, default_error=_standard_error(counts[DEFAULTED], paths))
    if (bounded := above < math.inf).any():
        curves.prepay = counts[PREPAID] / paths
        curves.prepay_error = _standard_error(counts[PREPAID], paths) * bounded[:, None]
    if too_many_events.any():
        reason = f'has over {_MOST_EVENTS:,.0f} jumps or changes of regime a path; use method.curves = "solver"'
        curves.errors.append(Finding(too_many_events, "model", reason))
    if (rare := (counts[DEFAULTED, :, -1] < _FEW_DEFAULTS) & ~too_many_events).any():
        reason = f'fewer than {_FEW_DEFAULTS} simulated paths default; raise method.paths or use curves = "solver"'
        curves.warnings.append(Finding(rare, "model", reason))
    return curves


def _standard_error(counts: Floats, paths: int) -> Floats:
    """Binomial, with one path added to each side: a count of 0 does not show that the probability is 0."""
    share = (counts + 1) / (paths + 2)
    return np.sqrt(share * (1 - share) / paths)
