"""The results of a search, with their sentences and pages."""
