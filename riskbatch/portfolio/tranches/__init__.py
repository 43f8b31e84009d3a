"""Schedules and prices of tranches."""
