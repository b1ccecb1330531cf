"""The procedures, and the steps that they are built from."""
