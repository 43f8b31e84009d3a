"""Loss and notional laws of a portfolio, and the measures taken from them."""

from riskbatch.portfolio.distributions import distribution

__all__ = ["distribution"]
