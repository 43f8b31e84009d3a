"""Contributions of names, loans and segments, from the backward sweep."""
