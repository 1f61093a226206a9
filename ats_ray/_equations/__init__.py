"""Equations, domains and their paths."""
