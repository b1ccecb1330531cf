"""Rules without code: their syntax, their meaning and their rounding."""
