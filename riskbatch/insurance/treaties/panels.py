"""The survival function of a claim as polynomials on adjoining panels, from which any piece of its law can be cut."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from riskbatch.arrays import Complexes, Floats
from riskbatch.insurance.ruin.claims import Smooth
from riskbatch.insurance.treaties.programme import Payout
from riskbatch.kernels.insurance.panel_transforms import DEGREE, SERIES_TERMS, fill_leading_series, panel_transforms

_RELATIVE, _ABSOLUTE = 1e-12, 1e-15
_OCTAVES_BELOW, _OCTAVES_ABOVE = 44, 400
_MOST_HALVINGS, _MOST_PANELS = 60, 4096


class _Rules(NamedTuple):
    """On [-1, 1]. But for `fit`, the matrices take Chebyshev coefficients, along their first axis."""

    nodes: Floats
    fit: Floats
    """From the values at `nodes` to the coefficients."""
    points: Floats
    masses: Floats
    """To the terms of a Gauss rule at `points`."""
    centred: Floats
    derivatives: Floats


@cache
def _rules() -> _Rules:
    nodes, basis = chebyshev.chebpts2(DEGREE + 1), np.eye(DEGREE + 1)
    points, weights = legendre.leggauss((DEGREE + SERIES_TERMS + 1) // 2)
    masses = chebyshev.chebvander(points, DEGREE).T * weights
    powers = np.array([points**power / math.factorial(power) for power in range(SERIES_TERMS)])
    at_ends = [chebyshev.chebval(np.array([-1.0, 1.0]), chebyshev.chebder(basis, order)) for order in range(len(basis))]
    fit = np.linalg.inv(chebyshev.chebvander(nodes, DEGREE)).T.astype(np.float64)
    return _Rules(nodes, fit, points, masses, masses @ powers.T, np.stack(at_ends, axis=2).reshape(len(basis), -1))


class Panels(NamedTuple):
    """Edges in money, rising from 0, and the Chebyshev coefficients of the survival function, [panel, degree]."""

    edges: Floats
    coefficients: Floats

    def moments(self, payout: Payout) -> tuple[float, float]:
        """The mean and the mean square of the payout, in money, of a claim that is capped at the last edge.

        The payout must be linear on every panel.
        """
        half = np.diff(self.edges) / 2
        rise = half * payout.slopes[payout.pieces(self.edges[:-1])]
        level, tilt = (self.coefficients @ _rules().centred[:, :2]).T
        mean_square = 2 * rise @ ((payout(self.edges[:-1]) + rise) * level + rise * tilt)
        return max(float(rise @ level), 0.0), max(float(mean_square), 0.0)

    def paid(self, payout: Payout, share: float) -> "Panels":
        """The panels of the payout's own law among the claims that get one, which are that `share` of all."""
        edges = payout(self.edges)
        rising = (np.diff(edges) > 0) & (payout.slopes[payout.pieces(self.edges[:-1])] > 0)
        return Panels(np.append(0.0, edges[1:][rising]), self.coefficients[rising] / share)


class PanelTransform:
    """1 - E exp(-sY) of the law that some panels describe."""

    def __init__(self, panels: Panels) -> None:
        edges, coefficients, rules = *panels, _rules()
        half = np.diff(edges)[:, None] / 2
        leading = np.zeros((len(edges), SERIES_TERMS))
        places = edges[:-1, None] + half * (1 + rules.points)
        fill_leading_series(edges, places, half * (coefficients @ rules.masses), leading)
        derivatives = (coefficients @ rules.derivatives).reshape(len(coefficients), 2, -1)
        self._series = edges, leading, coefficients @ rules.centred, derivatives

    def __call__(self, nodes: Complexes) -> Complexes:
        values = np.empty_like(nodes)
        panel_transforms(*self._series, nodes, values)
        return values


def survival_panels(law: Smooth, cuts: Floats) -> Panels:
    """The law's panels, with an edge at each of the rising `cuts`, of which the first is 0.

    Panels are octaves, halved until they are accurate to about 1e-12 of the survival at the cut below them.
    """
    rules, edges = _rules(), _first_edges(law, cuts)
    lows, highs, at_cuts = edges[:-1], edges[1:], law.survival(cuts)
    found_lows, found_coefficients = [], []
    for halvings in range(_MOST_HALVINGS + 1):
        width = highs - lows
        values = law.survival(lows[:, None] + width[:, None] * ((1 + rules.nodes) / 2))
        coefficients = values @ rules.fit
        error = np.abs(coefficients[:, -2:]).sum(axis=1)
        negligible = _ABSOLUTE * law.typical * at_cuts[np.searchsorted(cuts, lows, side="right") - 1]
        rough = (error > _RELATIVE * values[:, 0] + 1e-300) & (error * width > negligible) & (width > 1e-14 * highs)
        # Only the noise of a survival function itself gets this far.
        rough &= halvings < _MOST_HALVINGS and len(lows) < _MOST_PANELS
        found_lows.append(lows[~rough])
        found_coefficients.append(coefficients[~rough])
        if not rough.any():
            break
        middles = lows[rough] + width[rough] / 2
        lows, highs = np.append(lows[rough], middles), np.append(middles, highs[rough])
    lows = np.concatenate(found_lows)
    order = np.argsort(lows)
    return Panels(np.append(lows[order], edges[-1]), np.concatenate(found_coefficients)[order])


def _first_edges(law: Smooth, cuts: Floats) -> Floats:
    """They end where the rest adds nothing to the last piece's second moment, or else is all but impossible."""
    octaves = 2.0 ** np.arange(_OCTAVES_ABOVE)
    anchor = max(law.typical, float(cuts[-1]))
    survival = law.survival(anchor * octaves)
    weight = survival * octaves * octaves
    last_to_matter = np.flatnonzero(weight >= 1e-17 * weight.max())[-1]
    above = octaves[: min(last_to_matter + 1, np.count_nonzero(survival > 1e-40 * survival[0])) + 1]
    smallest = min([law.typical, *cuts[1:2]])
    below = 2.0 ** -np.arange(_OCTAVES_BELOW + math.log2(anchor / smallest))
    edges = np.concatenate([cuts, anchor * below, anchor * above])
    return np.unique(np.append(edges, [kink for kink in law.kinks if kink < edges.max()]))
