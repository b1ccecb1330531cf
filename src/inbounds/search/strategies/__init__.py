"""Ways to find candidate designs. They know nothing of workers, folders or the clock."""
