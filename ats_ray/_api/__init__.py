"""The public entry points: `solve`, `Solution` and `Sampler`."""
