"""One question under way: its arguments, its run folder, its oracle and its budget."""
