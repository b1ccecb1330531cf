"""What is learned about the check, from its verdicts or its outputs; and the screen that uses it."""
