"""Default curves from what markets and agencies publish: PDs, ratings and CDS spreads."""
