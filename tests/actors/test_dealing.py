"""How blocks and pieces are dealt to shards, and what stands in for Ray's private names. No Ray runs here."""

import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ats_ray._sampling.parts import BLOCK, Scheme
from ats_ray.actors import internals
from ats_ray.actors.dealing import Extent, deal, routes

PACES = st.lists(st.none() | st.floats(1e-6, 1e3), min_size=1, max_size=12)


@given(PACES, st.integers(0, 100))
def test_every_block_is_dealt_once_and_every_shard_gets_one(paces, spare):
    shares = deal(len(paces) + spare, paces)
    assert all(shares) and [block for share in shares for block in share] == list(range(len(paces) + spare))


def test_a_slow_shard_gets_fewer_blocks_and_noise_moves_none():
    assert [len(share) for share in deal(90, [1.0, 4.0, 1.0])] == [40, 10, 40]
    assert [len(share) for share in deal(90, [1.0, 1.2, None])] == [30, 30, 30]


@pytest.mark.parametrize("shards", [2, 8, 32, 1000])
def test_a_shard_is_told_only_of_the_pieces_that_hold_its_walkers(shards):
    scheme = Scheme(None, None, None, 4 * BLOCK * shards, 4, 0, 0)
    shares = deal(scheme.blocks, [None] * shards)
    extents = [Extent(max(slots.start - 10, 0), slots.stop) for slots in map(scheme.slots, shares)]
    found = routes([scheme.slots(each) for each in shares], range(shards), extents)
    assert found == [[number, number + 1][: shards - number] for number in range(shards)]


def test_a_ray_that_has_moved_its_private_names_still_runs(monkeypatch):
    for name in ("state", "services", "grpc_utils", "node", "ray_constants"):
        monkeypatch.setitem(sys.modules, f"ray._private.{name}", None)
    monkeypatch.setitem(sys.modules, "ray.experimental.internal_kv", None)
    with internals.bare_start(), internals.on_loopback():
        assert internals.published_limits() is None and internals.head_address("auto") is None
        assert not internals.has_node_groups() and not internals.entrypoint_resources()
