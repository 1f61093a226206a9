"""The sampler on its own, for a training loop that is not ours."""

import os
import weakref
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ats_ray._base.errors import InputError
from ats_ray._base.settings import parse_options
from ats_ray._base.values import as_count
from ats_ray._equations.definitions import Equation
from ats_ray._equations.domains import Domain
from ats_ray._plugin.models import example_tensor, frozen_copy
from ats_ray._plugin.rounds import Rounds, Step
from ats_ray._plugin.scores import as_scores, nothing_asked
from ats_ray._plugin.state import State, decode, encode, join_blocks
from ats_ray._sampling.shard import Shard
from ats_ray._storage.files import Files

if TYPE_CHECKING:
    from ats_ray.actors.named import NamedSampler


class Sampler:
    """Training points for your own loop, which move to where a model is wrong.

    In a domain they start as a low-discrepancy set, and move only when scores show that it misses something.

    Args:
        target: A Domain, for `ask` and `tell`; or an equation, which also allows `step` and `stream`. Points are
            float32 rows (x1…xd), or (t, x1…xd) for a parabolic equation.
        points: I, the size of the point set.
        candidates: J, the candidates for each point.
        seed: The source of all randomness.
        boundary_points: How many points each round puts in `boundary`.
        indicator: What scores candidates in `step` and `stream`, as for `solve`.
        selection: proportional, global or local: train on the chosen candidates, which are all new each round.
        shards: Ray actors that generate and score for `step` and `stream`. With 0, Ray is never imported.
        address: Their cluster. Without it, yours if you have called `ray.init`, or else an embedded one.

    Raises:
        InputError: The target or a setting cannot be used. The message names the fix.
    """

    def __init__(
        self,
        target: Domain | Equation,
        points: int = 2000,
        candidates: int = 4,
        *,
        seed: int = 0,
        boundary_points: int = 0,
        indicator: str | None = None,
        selection: str | None = None,
        shards: int = 0,
        address: str | None = None,
    ) -> None:
        sizes = {"points": as_count("points", points, 2), "candidates": as_count("candidates", candidates)}
        options = parse_options(sizes | {"seed": seed, "indicator": indicator, "selection": selection})
        self._target, self._shards, self._address = target, as_count("shards", shards, 0), address
        if address is not None and not shards:
            raise InputError("shards = 0 runs without Ray, so it cannot use an address; give shards too.")
        self._settings: dict[str, Any] = options.given() | {
            "boundary_points": as_count("boundary_points", boundary_points, 0)
        }
        self._make_rounds = partial(Rounds, target, options, self._settings["boundary_points"])
        self._rounds = self._make_rounds()
        self._state = self._rounds.start()
        self._asked = False
        self._asker: Shard | None = None
        self._on_shards: Step | None = None
        self._resources = ExitStack()
        weakref.finalize(self, self._resources.close)

    @property
    def round(self) -> int:
        """How many rounds have been scored."""
        return self._state.round

    @property
    def points(self) -> np.ndarray:
        """The (I, d) point set. Before the first round, no score has shaped it."""
        return self._rounds.shown(self._state.training_rows)

    @property
    def weights(self) -> np.ndarray:
        """The (I,) weights, of mean 1, that `solve` would give these points' squared residuals."""
        return self._state.relative_weights

    @property
    def boundary(self) -> np.ndarray:
        """This round's points on the boundary, or at the horizon."""
        return self._rounds.in_users_time(self._state.boundary.copy())

    def ask(self) -> np.ndarray:
        """The (I·J, d) candidates to score. They are the same until the next `tell`."""
        blocks, asker = self._rounds.ask(self._state)
        candidates, self._asker = join_blocks(blocks, self._rounds.count, self._rounds.width), asker
        self._asked = True
        return candidates

    def tell(self, scores: Any) -> np.ndarray:
        """The next points, given a finite score ≥ 0 for each candidate, such as the size of the residual."""
        if not self._asked:
            raise nothing_asked()
        self._move(self._rounds.tell(self._state, as_scores(scores, self._rounds.count), self._asker))
        return self.points

    def step(self, model: nn.Module) -> np.ndarray:
        """The next points, scored by our indicator on a copy of `model`, which maps points to (n,) or (n, 1)."""
        frozen = frozen_copy(model)
        self._move(self._stepper()(self._state, frozen))
        return self.points

    def stream(self, model: nn.Module, rounds: int | None = None) -> Generator[Tensor, None, None]:
        """Point sets as tensors of the model's dtype and device, for `rounds` rounds or for ever.

        Each is made in the background while you train on the one before, so it lags your weights by one round.
        """
        rounds = None if rounds is None else as_count("rounds", rounds, 0)
        return self._prefetch(model, frozen_copy(model), self._stepper(), rounds)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to a file, given as a path or URI. It holds numbers only: no code and no pickle."""
        files, name = _locate(path)
        files.write(name, self._export())

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from a file that a sampler with the same target and settings saved. `shards` may differ."""
        files, name = _locate(path)
        try:
            data = files.read(name)
        except OSError:
            raise InputError(f"Cannot read {name} in {files.location}; give a file that save wrote.") from None
        self._adopt(data, name)

    def share(self, name: str, address: str | None = None) -> "NamedSampler":
        """Put a copy on a running Ray cluster, where it outlives this job and others can `attach` to it by name."""
        from ats_ray.actors.named import NamedSampler

        make = partial(Sampler, self._target, **self._settings, shards=self._shards)
        return NamedSampler(name, address, (make, self._export()))

    def close(self) -> None:
        """Let go of the shards, and of a Ray that was started for them. The points stay."""
        self._on_shards = None
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _move(self, state: State) -> None:
        self._state, self._asked, self._asker = state, False, None

    def _stepper(self) -> Step:
        if self._rounds.scheme.indicator is None:
            raise InputError("Scoring a model needs an equation, and this sampler has a domain; use ask and tell.")
        if self._shards and self._on_shards is None:
            from ats_ray.actors.scoring import scoring_shards

            pool = scoring_shards(self._rounds.scheme, self._shards, self._address)
            self._on_shards = self._resources.enter_context(pool).step
        return partial(self._rounds.step, on_shards=self._on_shards)

    def _prefetch(
        self, model: nn.Module, first: nn.Module, step: Step, rounds: int | None
    ) -> Generator[Tensor, None, None]:
        if rounds == 0:
            return
        with ThreadPoolExecutor(1, "ats-ray-prefetch") as pool:
            origin, given = self._state, 0
            coming = pool.submit(step, origin, first)
            while given != rounds:
                state = coming.result()
                if origin is not self._state:  # the caller has moved the points meanwhile
                    state = step(self._state, frozen_copy(model))
                self._move(state)
                origin, given, like = state, given + 1, example_tensor(model)
                if given != rounds:
                    coming = pool.submit(step, origin, frozen_copy(model))
                yield torch.as_tensor(self.points, dtype=like.dtype, device=like.device)

    def _identity(self) -> dict[str, Any]:
        bounds = self._rounds.bounds and [corner.tolist() for corner in self._rounds.bounds]
        shape = {"dimension": self._rounds.width, "bounds": bounds, "horizon": getattr(self._target, "horizon", None)}
        return self._settings | shape

    def _export(self) -> bytes:
        return encode(self._state, {"sampler": self._identity(), "asked": self._asked})

    def _adopt(self, data: bytes, what: str) -> None:
        state, note = decode(data, what)
        saved, own = note.get("sampler", {}), self._identity()
        for name in own | saved:
            if saved.get(name) != own.get(name):
                raise InputError(
                    f"{what} was saved with {name} = {saved.get(name)!r:.60}, not {own.get(name)!r:.60}; "
                    "build this sampler as that one was."
                )
        if self._rounds.has_cover != (state.cover is not None):  # a file of format 1 goes on as it began
            self.close()
            self._rounds = self._make_rounds(state.cover is not None)
        self._move(state)
        self._asked = note["asked"]


def attach(name: str, address: str | None = None) -> "NamedSampler":
    """The sampler that some job has shared under this name, on your Ray cluster or the one at `address`."""
    from ats_ray.actors.named import NamedSampler

    return NamedSampler(name, address)


def _locate(path: str | os.PathLike[str]) -> tuple[Files, str]:
    location, mark, query = os.fspath(path).partition("?") if "://" in os.fspath(path) else (os.fspath(path), "", "")
    folder, name = os.path.split(location)
    if not name:
        raise InputError(f"{path} names a folder; give a file's name, such as sampler.safetensors.")
    return Files((folder or ".") + mark + query), name
