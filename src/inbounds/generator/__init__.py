"""The fitted thing: the sampler, its file and its export."""
