"""Constraint objectives. Each turns a network and starting states into a loss."""
