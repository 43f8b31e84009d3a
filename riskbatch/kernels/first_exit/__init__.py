"""When one firm, or a pair of firms, first reaches a barrier."""
