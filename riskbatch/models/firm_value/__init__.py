"""Firms whose value diffuses between barriers, on calendar time or on a random clock."""
