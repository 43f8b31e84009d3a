"""The quantiles, shortfalls and layers of a law, with their errors."""
