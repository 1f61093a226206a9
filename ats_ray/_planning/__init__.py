"""Deciding how to solve an equation: the pilot, the recipes, and the choice of network and sampler."""
