"""Importance sampling: which ways lead into the tail of a book, and how many paths go along each."""
