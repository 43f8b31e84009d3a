import numpy as np
import pyarrow as pa

from riskbatch.models.market.transitions import TRANSITIONS
from riskbatch.tables.rows import Rows
from tests.models.samplers import Sample

TENORS = ("6m", "1y", "3y", "5y", "10y")


def with_gaps(rng, prefix, values):
    """Empties cells at random, but leaves each row one."""
    empty = rng.random(values.shape) < 0.3
    empty[np.arange(len(values)), rng.integers(len(TENORS), size=len(values))] = False
    return {
        f"{prefix}_{tenor}": list(cells) for tenor, cells in zip(TENORS, np.where(empty, None, values).T, strict=True)
    }


def pd_curve(rng, count):
    hazards = rng.exponential(size=(count, len(TENORS))) * 10 ** rng.uniform(-6, 0, (count, 1))
    return with_gaps(rng, "pd", -np.expm1(-hazards.cumsum(axis=1)))


def cds(rng, count):
    spreads = 10 ** rng.uniform(-4, -1.1, (count, 1)) * rng.uniform(0.95, 1.05, (count, len(TENORS)))
    return with_gaps(rng, "cds_spread", spreads) | {"recovery": rng.uniform(0, 0.6, count)}


def rating(rng, count):
    states = ["A", "B", "C", "D"]
    moves = rng.dirichlet(np.ones(4), size=3) * 0.2 + 0.8 * np.eye(3, 4)
    table = pa.table({"label": states[:3]} | {state: moves[:, at] for at, state in enumerate(states)})
    return Sample({"rating": rng.choice(states, count).tolist()}, tables={"transitions": Rows(TRANSITIONS, table)})


SAMPLERS = {"pd_curve": pd_curve, "cds": cds, "rating": rating}
