"""Declarations of tables and columns, and rows that are checked against them."""
