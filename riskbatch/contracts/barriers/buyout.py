"""A leveraged buyout: debt that accrues and amortises, and default when the assets fall to it (Hieber, 3.2)."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.contracts.interface import Prices
from riskbatch.kernels.first_exit.black_cox import exit_probabilities
from riskbatch.tables.rows import Finding, Parameters

_LOWEST, _HIGHEST, _SCANNED = 1e-4, 20.0, 160
_BISECTIONS = 52
_NEAR_ZERO = 1e-3


class _Deals(NamedTuple):
    """Values are per unit of today's debt."""

    cover: Floats
    """ln(assets / debt)."""
    growth: Floats
    """Of the debt, beyond the interest rate."""
    volatility: Floats
    maturity: Floats

    def default(self, tilt: float = -0.5) -> Floats:
        """The probability of default by maturity; with a `tilt` of 1/2, when the assets are the unit of account."""
        drift = tilt * self.volatility - self.growth / self.volatility
        never = np.full(len(drift), np.inf)
        return exit_probabilities(self.cover / self.volatility, never, drift, self.maturity[:, None].copy())[:, 0]

    def default_slope(self, tilt: float = -0.5) -> Floats:
        """The derivative of `default` in `cover`."""
        from scipy.special import log_ndtr

        power, deviation = 2 * (tilt - self.growth / self.volatility**2), self.volatility * np.sqrt(self.maturity)
        gap, travel = self.cover / deviation, 0.5 * power * deviation
        density = np.exp(-0.5 * (gap + travel) ** 2) / math.sqrt(2 * math.pi)
        return -2 * density / deviation - power * np.exp(log_ndtr(travel - gap) - power * self.cover)

    def payments(self) -> tuple[Floats, Floats]:
        """The values of the assets handed over at default, and of the final repayment."""
        return np.exp(self.cover) * self.default(0.5), np.exp(self.growth * self.maturity) * (1 - self.default())

    def annuity(self, slope: bool = False) -> Floats:
        """The value of paying the face value each year until default, or its derivative in `cover`."""
        width = _NEAR_ZERO * np.minimum(1 / self.maturity, self.volatility / np.sqrt(self.maturity))
        values = self._quotient(slope)
        # The quotient is smooth through a growth of 0 but cancels there, so it is interpolated across.
        if (near := np.abs(self.growth) < width).any():
            own, nodes = _Deals(*(cells[near] for cells in self)), (-2.0, -1.0, 1.0, 2.0)
            place, values[near] = own.growth / width[near], 0.0
            for node in nodes:
                weight = math.prod((place - other) / (node - other) for other in nodes if other != node)
                values[near] += weight * own._replace(growth=node * width[near])._quotient(slope)
        return values

    def _quotient(self, slope: bool) -> Floats:
        if not slope:
            return (np.add(*self.payments()) - 1) / self.growth
        seized = np.exp(self.cover) * (self.default(0.5) + self.default_slope(0.5))
        return (seized - np.exp(self.growth * self.maturity) * self.default_slope()) / self.growth


def _par_volatility(deals: _Deals, spread: Floats, loss: Floats) -> tuple[Floats, Integers]:
    """The largest volatility at which the spread just pays for the losses, or NaN; and the number of them."""

    def is_above_par(volatility: Floats) -> Flags:
        trial = deals._replace(volatility=volatility)
        return spread * trial.annuity() > loss * trial.payments()[0]

    scanned = np.geomspace(_LOWEST, _HIGHEST, _SCANNED)
    changes = np.diff([is_above_par(np.full(len(loss), volatility)).astype(np.int8) for volatility in scanned], axis=0)
    last = _SCANNED - 2 - np.argmax(changes[::-1] < 0, axis=0)
    low, high = scanned[last], scanned[last + 1]
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        above_par = is_above_par(middle)
        low, high = np.where(above_par, middle, low), np.where(above_par, high, middle)
    return np.where((changes < 0).any(axis=0), low, np.nan), np.count_nonzero(changes, axis=0)


def buyout_values(parameters: Parameters) -> Prices:
    """Each buyout's debt and equity values (money), their volatilities, and its one-year default probability.

    An empty `volatility` is the one at which the debt is worth its face value.
    """
    assets, debt, recovery = parameters["asset_value"], parameters["debt_face_value"], parameters["recovery"]
    spread, service = parameters["coupon"] - parameters["rate"], parameters["debt_service_rate"]
    volatility, roots = parameters["volatility"].copy(), np.ones(len(debt), np.int64)
    deals = _Deals(np.log1p((assets - debt) / debt), spread - service, volatility, parameters["maturity"])
    if (implied := np.isnan(volatility)).any():
        own = _Deals(*(cells[implied] for cells in deals))
        volatility[implied], roots[implied] = _par_volatility(own, spread[implied], 1 - recovery[implied])
    (seized, repaid), annuity = deals.payments(), deals.annuity()
    equity = assets - debt * (1 + spread * annuity)
    exposure = volatility * (assets - debt * spread * deals.annuity(slope=True))
    columns = {
        "debt_value": debt * (service * annuity + repaid + recovery * seized),
        "equity_value": equity,
        "asset_volatility": volatility,
        "equity_volatility": np.where(equity > 0, np.abs(exposure) / equity, np.nan),
        "one_year_default_probability": deals._replace(maturity=np.minimum(deals.maturity, 1.0)).default(),
    }
    rootless = np.isnan(volatility)
    errors = [
        Finding(rootless, "volatility", "is missing, and no volatility makes the debt worth its face value; give one"),
        Finding(~rootless & ~np.isfinite(equity), "coupon", "gives the debt no finite value; check the units"),
    ]
    warnings = [
        Finding(roots > 1, "volatility", "is missing, and two volatilities put the debt at par; the larger is used"),
        Finding(equity <= 0, "coupon", "leaves the equity no positive value, as owners cannot walk away in this model"),
    ]
    return Prices(columns, errors, warnings)
