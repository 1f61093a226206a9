"""Errors, noise, settings and plain values, which every other package stands on."""
