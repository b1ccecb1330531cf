"""Training one network of a sampler under a penalty."""
