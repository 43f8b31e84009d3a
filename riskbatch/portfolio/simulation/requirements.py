"""What makes a portfolio need simulation, and what it then asks of the rows."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.dependence.elliptical import Gaussian
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sectors import factor_correlations, factor_sectors
from riskbatch.dependence.structural import Structural
from riskbatch.tables.checks import suggestion
from riskbatch.tables.rows import Finding, Rows

MOST_SECTORS = 2000


def takes_matrix(copula: Copula) -> bool:
    return isinstance(copula, Gaussian) and not isinstance(copula, Structural)


def sector_setting(copula: Copula, factors: Rows | None) -> str | None:
    """What gives each sector a factor of its own, if anything does."""
    if factors is not None and takes_matrix(copula):
        return "the input `factors`"
    if copula.sector_correlation is not None:
        return "sector_correlation"
    return "sector_alpha" if copula.sector_alpha is not None else None


def may_need_simulation(copula: Copula, factors: Rows | None) -> bool:
    """A quick test that spares most portfolios a look at their rows."""
    return bool(copula.lgd_correlation or sector_setting(copula, factors)) or isinstance(copula, Structural)


def sector_correlations(copula: Copula, rows: Rows, factors: Rows | None) -> Floats:
    """Between the sorted sectors of one portfolio's rows; a single 1 if they share their factor."""
    if sector_setting(copula, factors) is None or copula.sector_alpha == 1:
        return np.ones((1, 1))
    sectors = rows.codes("sector")[1]
    if factors is not None and takes_matrix(copula):
        return factor_correlations(factors, sectors)
    return np.where(np.eye(len(sectors)), 1.0, copula.sector_correlation or 0.0)


def why_simulated(copula: Copula, rows: Rows, factors: Rows | None) -> str | None:
    """The part of one portfolio's dependence that an integral over a single factor cannot hold."""
    if isinstance(copula, Structural):
        return "copula 'structural'"
    if copula.lgd_correlation:
        return "lgd_correlation"
    is_nested = (copula.sector_alpha or 1) < 1
    return (
        sector_setting(copula, factors) if is_nested or sector_correlations(copula, rows, factors).min() < 1 else None
    )


def check_sectors(copula: Copula, rows: Rows, factors: Rows | None) -> Iterator[Finding]:
    """For one portfolio. `factors` has passed its own check."""
    if (setting := sector_setting(copula, factors)) is None:
        return
    codes, sectors = rows.codes("sector")
    first: Flags = np.arange(len(rows)) == 0
    reason = f"is missing; with {setting} every obligor needs a sector"
    yield Finding(codes < 0 if sectors else first, "sector", reason)
    if len(sectors) > MOST_SECTORS:
        yield Finding(first, "sector", f"is one of {len(sectors):,} sectors; merge them into at most {MOST_SECTORS:,}")
    elif factors is not None and takes_matrix(copula):
        if copula.sector_correlation is not None:
            yield Finding(first, None, "has both sector_correlation and the input `factors`; give one of them")
        known = factor_sectors(factors)
        for sector in sorted(set(sectors).difference(known)):
            mend = suggestion(sector, known) if len(known) <= 20 else "add its row and column"
            yield Finding(codes == sectors.index(sector), "sector", f"is not in the input `factors`; {mend}")
    elif (copula.sector_correlation or 0.0) * (len(sectors) - 1) < -1 - 1e-12:
        least = -1 / (len(sectors) - 1)
        reason = f"is one of {len(sectors)} sectors, so sector_correlation must be at least {least:.4g}; raise it"
        yield Finding(first, "sector", reason)
