"""Tensors only: the matching loss, the rollout and the networks."""
