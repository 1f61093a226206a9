"""Where a check's parts run."""

from collections.abc import Callable, Sequence
from typing import Any

from ats_ray._networks.base import Network

# Runs task(network, part) for each part, here or on shards.
Spread = Callable[[Callable[[Network, Any], Any], Sequence[Any]], list[Any]]


def in_process(network: Network) -> Spread:
    """Run every part here."""
    return lambda task, parts: [task(network, part) for part in parts]
