"""Firms whose value jumps."""
