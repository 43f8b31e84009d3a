"""A first look at a tape of obligors, for `riskbatch init --from`."""
