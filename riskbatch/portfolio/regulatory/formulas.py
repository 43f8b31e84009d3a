"""The IRB risk-weight functions of the Basel Framework (CRE31), and Gordy and Lütkebohmert's granularity adjustment."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.elliptical import basel_correlation
from riskbatch.models.obligors import ASSET_CLASSES

LEVEL = 0.999
RISK_WEIGHT = 12.5
_PD_FLOORS = {"sovereign": 0.0, "revolving": 0.001}
_USUAL_PD_FLOOR, _USUAL_MATURITY = 0.0005, 2.5
_WHOLESALE = ("corporate", "sovereign", "financial")
_LEAST_PD_FOR_MATURITY = 1e-5
"""The maturity adjustment has a pole at a PD of 2.9e-6, which only a sovereign can reach."""
_FACTOR_VARIANCE, _LGD_VARIANCE = 4.0, 0.25
"""Of the adjustment's gamma factor, and of an LGD as a share of the most that its mean allows."""


class LoanCharges(NamedTuple):
    """By loan, for one unit of exposure times LGD."""

    default_probability: Floats
    """Raised to the floor."""
    capital: Floats


def loan_charges(asset_class: Integers, one_year_pd: Floats, maturity: Floats, sales: Floats) -> LoanCharges:
    """The charges of loans, whose `asset_class` is a place in `ASSET_CLASSES`.

    `maturity` is in years and `sales` in millions of euros; either may be NaN.
    """
    pd = np.maximum(
        one_year_pd, np.array([_PD_FLOORS.get(name, _USUAL_PD_FLOOR) for name in ASSET_CLASSES])[asset_class]
    )
    corporate, retail_weight = basel_correlation(pd), np.expm1(-35 * pd) / np.expm1(-35)
    correlations = {
        "corporate": corporate - 0.04 * (50 - np.nan_to_num(sales, nan=50).clip(5, 50)) / 45,
        "sovereign": corporate,
        "financial": 1.25 * corporate,
        "mortgage": 0.15,
        "revolving": 0.04,
        "other_retail": 0.03 * retail_weight + 0.16 * (1 - retail_weight),
    }
    correlation = np.choose(asset_class, [np.asarray(correlations[name]) for name in ASSET_CLASSES])
    stressed = ndtr((ndtri(pd) + np.sqrt(correlation) * ndtri(LEVEL)) / np.sqrt(1 - correlation))
    slope = (0.11852 - 0.05478 * np.log(np.maximum(pd, _LEAST_PD_FOR_MATURITY))) ** 2
    years = np.nan_to_num(maturity, nan=_USUAL_MATURITY).clip(1, 5)
    adjustment = (1 + (years - _USUAL_MATURITY) * slope) / (1 - 1.5 * slope)
    is_wholesale = np.isin(ASSET_CLASSES, _WHOLESALE)[asset_class]
    return LoanCharges(pd, np.maximum(stressed - pd, 0.0) * np.where(is_wholesale, adjustment, 1.0))


def granularity_terms(exposure: Floats, loss: Floats, expected_loss: Floats, capital: Floats) -> Floats:
    """By obligor, in money squared, its term of the adjustment times the book's capital. `loss` is at default."""
    quantile = _FACTOR_VARIANCE * gammaincinv(1 / _FACTOR_VARIANCE, LEVEL)
    stress = (quantile - 1) * (1 / _FACTOR_VARIANCE + (1 - 1 / _FACTOR_VARIANCE) / quantile)
    size = _LGD_VARIANCE * exposure + (1 - _LGD_VARIANCE) * loss
    return size * (stress * (capital + expected_loss) - capital) / 2
