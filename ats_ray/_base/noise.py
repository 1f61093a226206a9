"""Randomness keyed by seed, purpose, round and block, so that no draw depends on which process makes it."""

import math
from enum import IntEnum
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

_SIGNS_OF_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.float32) * 2 - 1


class Stream(IntEnum):
    """What a draw is for. The numbers are part of every key: changing one changes all results."""

    PILOT = 0
    WEIGHTS = 1
    START = 2
    SPAWN = 3
    SCORE = 4
    SELECT = 5
    BOUNDARY = 6
    TRAIN = 7
    TEST = 8
    VERIFY = 9


class Noise:
    """Draws are made on the CPU and then moved, so every device sees the same numbers."""

    def __init__(self, seed: int, stream: Stream, *key: int, device: torch.device | str = "cpu") -> None:
        self.rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(stream, *key))))
        self.device = device

    @cached_property
    def _torch(self) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.rng.integers(2**63)))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._torch, dtype=torch.float32, device="cpu").to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        return self.tensor(self.rng.random(shape, dtype=np.float32))

    def signs(self, *shape: int) -> Tensor:
        """Entries of ±1, at one random bit each."""
        count = math.prod(shape)
        words = self.rng.bit_generator.random_raw(count // 64 + 1)
        return self.tensor(_SIGNS_OF_BYTE.take(words.view(np.uint8), axis=0).reshape(-1)[:count].reshape(shape))

    def tensor(self, values: np.ndarray | Tensor) -> Tensor:
        if isinstance(values, np.ndarray) and not values.flags.writeable:  # as those in Ray's object store are
            values = values.copy()
        return torch.as_tensor(values, dtype=torch.float32, device=self.device)
