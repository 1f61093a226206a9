"""The shard and learner actors. Large arguments reach them through the object store, never through the driver."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import ray
import torch

from ats_ray._base.point_sets import Piece
from ats_ray._base.torch_state import use_one_thread
from ats_ray._networks.weights import set_weights
from ats_ray._sampling.parts import Offer
from ats_ray._sampling.shard import Shard
from ats_ray._storage.code import unpack
from ats_ray._storage.history import Report
from ats_ray._training.sums import Partial, as_arrays
from ats_ray._training.worker_group import make_assembler, make_learner
from ats_ray.actors.dealing import Extent, routes, with_extent
from ats_ray.actors.shard_calls import ShardCalls


class _Actor:
    def __init__(self) -> None:
        use_one_thread()
        self.device = "cuda" if ray.get_gpu_ids() and torch.cuda.is_available() else "cpu"

    def where(self) -> dict[str, Any]:
        context = ray.get_runtime_context()
        return {"node": context.get_node_id(), "gpus": ray.get_gpu_ids(), "device": self.device}


class ShardActor(_Actor):
    """It is told its blocks with each call, so any shard can stand in for any other."""

    def __init__(self, packed: bytes) -> None:
        """`packed` holds a scheme and a network."""
        super().__init__()
        scheme, network = unpack(packed)
        self.shard = Shard(scheme, network, self.device)
        self._assembler: Any = None
        self._pieces: Sequence[Piece] = ()

    def start(self, blocks: range, weights: np.ndarray | None) -> tuple[Piece, Extent]:
        return with_extent(self.shard.start(blocks, weights))

    def advance(self, round_: int, weights: np.ndarray | None, *pieces: Piece) -> tuple[Piece, Extent]:
        return with_extent(self.shard.advance(round_, weights, pieces))

    def route(self, shares: list[range], pieces: list[Any], *extents: Extent) -> list[list[Any]]:
        return routes([self.shard.scheme.slots(blocks) for blocks in shares], pieces, extents)

    def propose(self, blocks: range, round_: int, weights: np.ndarray | None, route: list[Any]) -> tuple[Offer, Any]:
        """The offer stays on this node. Only its summary leaves."""
        offer, scheme = self.shard.propose(blocks, round_, weights, ray.get(route)), self.shard.scheme
        return offer, scheme.selection.summary(scheme, offer)

    def decide(self, round_: int, *summaries: Any) -> list[Any]:
        return self.shard.scheme.selection.verdicts(self.shard.scheme, round_, summaries)

    def collect(self, offer: Offer, weights: np.ndarray | None, verdict: Any, route: list[Any]) -> tuple[Piece, Extent]:
        choice = self.shard.scheme.selection.choice(self.shard.scheme, offer, verdict)
        return with_extent(self.shard.collect(offer, weights, ray.get(route), choice))

    def assemble(self, request: Any, share: range, plan: Sequence[Any] = (), *pieces: Piece) -> Partial:
        """A round's first call brings its pieces, and a reference to the plan, which is resolved only once."""
        if self._assembler is None:
            self._assembler = make_assembler(unpack(ray.get(plan[0])), self.device)
        self._pieces = pieces or self._pieces
        return as_arrays(self._assembler(request, share, self._pieces))

    def forget(self) -> None:
        """A round's pieces, so that the object store can free them."""
        self._pieces = ()
        self._assembler.forget()

    def run(self, packed: bytes, weights: np.ndarray, part: Any) -> Any:
        task: Callable[[Any, Any], Any] = unpack(packed)
        set_weights(self.shard.network, weights)
        with torch.no_grad():
            return task(self.shard.network, part)


class LearnerActor(_Actor):
    def __init__(self, packed: bytes) -> None:
        """`packed` holds a plan."""
        super().__init__()
        self.learner = make_learner(unpack(packed), self.device)
        self._first = self.learner.state()

    def train(self, round_: int, shards: ShardCalls, *pieces: Piece) -> tuple[np.ndarray, Report]:
        with closing(shards):
            return self.learner.train(round_, pieces, shards)

    def state(self) -> dict[str, np.ndarray]:
        return self.learner.state()

    def restore(self, state: dict[str, np.ndarray] | None) -> None:
        """None goes back to before the first step."""
        self.learner.restore(self._first if state is None else state)

    def set_clock(self, seconds: float) -> None:
        self.learner.set_clock(seconds)
