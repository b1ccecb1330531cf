"""What is learned about the check, from its verdicts or its outputs."""
