"""Bonds and options of a firm whose stock drops to 0 at default."""
