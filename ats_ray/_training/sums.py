"""Sums over groups of points, which the learner and the free shards divide among themselves.

Groups are added in one fixed tree, so the sums are the same to the last bit for any number of shards.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

_GRACE = 1.0  # of the time that the learner's own part took

Sums = list[Tensor]
Partial = dict[tuple[int, int], list[Any]]  # by range of groups: tensors, or arrays when they travel


class Helpers(Protocol):
    """The shards, as the learner sees them."""

    def gather(self, most: int, patience: float) -> int:
        """How many of `most` shards are free within so many seconds. One that is sampling, or slow, is left out."""

    def ask(self, request: Any, shares: dict[int, range]) -> Callable[[float | None], dict[int, Partial]]:
        """Give shares to those, by number. What comes back waits so many seconds, for the sums that are ready."""


class Division:
    """The groups, dealt among the learner and the shards that are free. A late shard's share falls to the learner."""

    def __init__(self, groups: int, helpers: Helpers | None, patience: float) -> None:
        hands = 1 + (0 if helpers is None or groups == 1 else helpers.gather(groups - 1, patience))
        first, *others = (range(hand * groups // hands, (hand + 1) * groups // hands) for hand in range(hands))
        self._groups, self._helpers, self._own, self.theirs = groups, helpers, [first], dict(enumerate(others))

    def total(self, own: Callable[[range], Partial], request: Any, must_wait: bool = False) -> Sums:
        """On the device of the learner's `own` parts. It `must_wait` for sums that build on a shard's last."""
        wait = self._helpers.ask(request, self.theirs) if self._helpers is not None and self.theirs else None
        began, parts = time.perf_counter(), Partial()
        for share in self._own:
            parts |= own(share)
        device = next(iter(parts.values()))[0].device
        answers = {} if wait is None else wait(None if must_wait else _GRACE * (time.perf_counter() - began))
        for late in self.theirs.keys() - answers.keys():
            self._own.append(self.theirs.pop(late))
            parts |= own(self._own[-1])
        for answer in answers.values():
            parts |= {node: [torch.tensor(each, device=device) for each in sums] for node, sums in answer.items()}
        return _add_up(parts.get, 0, self._groups)


def partial_sums(of_group: Callable[[int], Sums], groups: int, share: range) -> Partial:
    """For the largest nodes of the tree that lie within the share."""

    def leaf(node: tuple[int, int]) -> Sums | None:
        return of_group(node[0]) if node[1] - node[0] == 1 else None

    return {node: _add_up(leaf, *node) for node in _covering(0, groups, share)}


def as_arrays(parts: Partial) -> Partial:
    return {node: [each.cpu().numpy() for each in sums] for node, sums in parts.items()}


def _add_up(known: Callable[[tuple[int, int]], Sums | None], low: int, high: int) -> Sums:
    if (sums := known((low, high))) is not None:
        return sums
    middle = (low + high) // 2
    return [a.add_(b) for a, b in zip(_add_up(known, low, middle), _add_up(known, middle, high), strict=True)]


def _covering(low: int, high: int, share: range) -> Iterator[tuple[int, int]]:
    if share.start <= low and high <= share.stop:
        yield low, high
    elif share.start < high and low < share.stop:
        yield from _covering(low, (low + high) // 2, share)
        yield from _covering((low + high) // 2, high, share)
