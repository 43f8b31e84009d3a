"""Prices of single contracts and of options on pools."""
