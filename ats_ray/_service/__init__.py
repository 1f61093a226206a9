"""The sampler over HTTP."""
