"""The store of paid results: in memory, and in a run folder's file."""
