"""What is learned about the check, and the screen that uses it."""
