"""The service's limits. Imports neither torch nor Ray."""

import hashlib
import ipaddress
from typing import NamedTuple

MOST_VERTICES, MOST_SHAPES = 200, 32  # of a polygon, and of a domain made by set operations


class Limits(NamedTuple):
    body_bytes: int = 64 << 20
    values: int = 16_000_000  # points × candidates × dimension
    json_values: int = 2_000_000  # in one reply: JSON takes a hundred times as long as Arrow
    dimension: int = 10_000
    samplers: int = 256
    queue: int = 64
    idle_seconds: float = 3600.0


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def token_digest(token: str) -> str:
    """Replicas get only this, since Serve stores and may log their arguments."""
    return hashlib.sha256(token.encode()).hexdigest()
