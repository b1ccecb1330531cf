"""What a search returns: its designs, what stood in the way, and a model on demand."""
