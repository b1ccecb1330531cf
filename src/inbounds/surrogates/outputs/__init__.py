"""A surrogate of a simulator's numbers."""
