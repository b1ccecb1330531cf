"""A solver that reads a deck and writes a log, with no glue."""
