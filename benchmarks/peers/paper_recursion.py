"""The other side of `lcds`: Hieber's recursion (4.19) over defaults and prepayments, as a plain numba loop."""

import time

import numba
import numpy as np

from benchmarks.books import BB1, CUTS, HAZARDS, QUARTERS, RATE
from riskbatch.arrays import Floats
from riskbatch.dependence.catalogue import build_copula
from riskbatch.dependence.interface import Resolution


@numba.njit
def joint_law(default: Floats, prepay: Floats, weights: Floats) -> Floats:
    """P(defaults, prepayments), from conditional probabilities by node and name."""
    names = default.shape[1]
    law = np.zeros((names + 1, names + 1))
    for node in range(len(weights)):
        table = np.zeros((names + 2, names + 2))
        table[1, 1] = 1.0
        for name in range(names):
            p, q = default[node, name], prepay[node, name]
            for defaults in range(name + 2, 0, -1):
                for prepaid in range(name + 3 - defaults, 0, -1):
                    table[defaults, prepaid] = (
                        (1 - p - q) * table[defaults, prepaid]
                        + p * table[defaults - 1, prepaid]
                        + q * table[defaults, prepaid - 1]
                    )
        law += weights[node] * table[1:, 1:]
    return law


def par_spreads(scale: float) -> tuple[float, Floats]:
    """Seconds in the recursion alone, on the nodes that riskbatch starts with, and the spreads."""
    hazards, names = scale * HAZARDS, len(HAZARDS)
    exited = -np.expm1(-np.outer(QUARTERS, hazards + 0.1)) / (hazards + 0.1)
    copula = build_copula(BB1)
    exits = copula.exits(exited * hazards, exited * 0.1, np.zeros(names))
    nodes = copula.rule(exits, np.ones(names), Resolution()).nodes
    defaults, prepaid = np.indices((names + 1, names + 1)) / names
    loss_share, notional_share = (
        (np.clip(amount[..., None], CUTS[:-1], CUTS[1:]) - CUTS[:-1]) / np.diff(CUTS)
        for amount in (0.3 * defaults, 1 - 0.7 * defaults - prepaid)
    )
    seconds, lost, left = 0.0, np.zeros((21, 6)), np.ones((21, 6))
    for date in range(len(QUARTERS)):
        span = slice(*nodes.starts[date : date + 2])
        rates = np.exp(nodes.factor[span, None] + exits.offset[:, date, None])
        start = time.perf_counter()
        law = joint_law(np.exp(-rates[0]), -np.expm1(-rates[1]), nodes.weights[0, span])
        seconds += time.perf_counter() - start
        lost[date + 1] = np.tensordot(law, loss_share)
        left[date + 1] = np.tensordot(law, notional_share) - lost[date + 1]
    protection = np.exp(-RATE * (QUARTERS - 0.125)) @ np.diff(lost, axis=0)
    return seconds, protection / (0.125 * np.exp(-RATE * QUARTERS) @ (left[1:] + left[:-1]))
