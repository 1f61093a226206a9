"""Processes, indicators and selections, and a shard's work with them."""
