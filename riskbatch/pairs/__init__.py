"""The exact joint default of two firms."""
