"""The HTML that people read."""
