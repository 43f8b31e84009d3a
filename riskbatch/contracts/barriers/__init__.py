"""Contracts that depend on whether a price touches a barrier."""
