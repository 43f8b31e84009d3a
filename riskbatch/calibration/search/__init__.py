"""Searches for parameters that meet quotes, whatever the model."""
