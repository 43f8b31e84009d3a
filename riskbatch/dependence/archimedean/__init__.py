"""The Archimedean copulas: what they share, and a module for each family."""
