"""The one training loop, with its optimiser, clock, checkpoints and distribution."""
