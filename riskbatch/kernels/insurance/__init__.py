"""Transforms of claims, and the inner sums of ruin."""
