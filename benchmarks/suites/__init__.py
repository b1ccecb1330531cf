"""The measurements. Each suite has a `run`, which names its cells."""
