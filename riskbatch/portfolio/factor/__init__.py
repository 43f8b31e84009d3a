"""The methods that integrate over one common factor: `recursion` and `large_pool`."""
