"""Between values and model space, where the flow lives."""
