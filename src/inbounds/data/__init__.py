"""The user's objects as values, and values in model space."""
