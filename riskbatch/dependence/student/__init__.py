"""The numerics of the Student t and double t copulas."""
