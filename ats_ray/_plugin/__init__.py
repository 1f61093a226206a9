"""Sampler rounds and their stored state, for a training loop that is not ours."""
