"""Bringing stored results up to date: what has changed, and how the rest is carried over."""
