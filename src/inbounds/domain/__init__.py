"""Which designs are allowed, and how they map to numbers."""
