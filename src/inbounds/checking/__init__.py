"""The one door to the checker, rules without code, and known sets."""
