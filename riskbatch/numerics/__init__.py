"""Meshes, solvers and inversions that several models share."""
