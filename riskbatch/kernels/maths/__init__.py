"""Special functions and quadrature for the other kernels."""
