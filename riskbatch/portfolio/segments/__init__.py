"""Segments: the loans of a portfolio grouped by a column of the tape, with their shares and stand-alone figures."""
