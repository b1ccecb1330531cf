"""Keeping surrogates up to date with the trials: one of all the calls, and one round a design."""
