"""The critic: a surrogate of a yes/no checker."""
