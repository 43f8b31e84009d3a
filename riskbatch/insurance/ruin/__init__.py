"""Ruin of an insurance reserve: claim laws and solvers, shared by the `reserve` model and the `reserves` table."""
