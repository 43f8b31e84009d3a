"""File systems, and the results folder: claiming, writing and loading it."""
