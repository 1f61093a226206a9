"""A run's share of a cluster. It is taken all at once, so no two runs can each hold what the other needs."""

import time
import uuid
import warnings
from functools import partial
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy, PlacementGroupSchedulingStrategy

from ats_ray._base.errors import RunError
from ats_ray.actors.placement import Held, Placement, free_size, held_by_caller, place

_QUIET_SECONDS, _MOST_SECONDS, _RELEASE_SECONDS = 3, 600, 2
_RUN, _SAMPLER = "ats-ray-run-", "ats-ray-sampler-"  # the names of placement groups


class Reservation:
    """Making one waits for room. `shard` and `learner` then give the options of each actor."""

    def __init__(self, shards: int | None, blocks: int, device: str, shard_gpus: float, learner: bool = True) -> None:
        self._group: Any = None
        self._shard_gpus, self._name = shard_gpus, _RUN if learner else _SAMPLER
        self._place = partial(place, shards, blocks, device, shard_gpus, learner)
        self.placement, self.waited = self._place(), 0.0
        held = held_by_caller()
        # If such callers waited for CPUs while holding theirs, a cluster full of them would wait for ever.
        lends = held.lasting and held.cpus > 0 and device != "cuda" and not shard_gpus
        wants_more = shards >= held.cpus if shards else held.group is None and free_size().cpus > held.cpus
        try:
            reserved = (wants_more or not lends) and self._reserve(patient=not lends)
        except BaseException:
            self.release()
            raise
        self._hosts = [] if reserved else _hosts(held)
        if not reserved:
            self.placement = Placement(shards or max(min(int(held.cpus) - learner, blocks), 1), 0, 0)

    def shard(self, number: int) -> dict[str, Any]:
        """A shard past those reserved waits for a CPU of its own, which is how an autoscaler learns of the need."""
        if self._hosts:
            return {"num_cpus": 0, "scheduling_strategy": self._hosts[(number + 1) % len(self._hosts)]}
        where = self._bundle(number) if number < self.placement.shards else "SPREAD"
        return {"num_cpus": 1, "num_gpus": self._shard_gpus, "scheduling_strategy": where}

    def learner(self) -> dict[str, Any]:
        count, cpus, gpus = self.placement
        where = self._hosts[0] if self._hosts else self._bundle(count if cpus or gpus else 0)
        return {"num_cpus": cpus, "num_gpus": gpus, "scheduling_strategy": where}

    def is_whole(self) -> bool:
        """False after a node's death, until Ray has found room for all that was on it."""
        return self._group is None or ray.util.placement_group_table(self._group)["state"] == "CREATED"

    def release(self) -> None:
        """It returns once the cluster shows the room as free, so that the next run's default sees it."""
        group, self._group = self._group, None
        if group is not None and ray.is_initialized():
            ray.util.remove_placement_group(group)
            deadline = time.monotonic() + _RELEASE_SECONDS
            while time.monotonic() < deadline and any(group.id.hex() in name for name in ray.cluster_resources()):
                time.sleep(0.02)

    def _reserve(self, patient: bool) -> bool:
        began = stalled = time.monotonic()
        ready, said = self._request(), False
        while not ray.wait([ready], timeout=_QUIET_SECONDS)[0]:
            if not patient:
                self.release()
                return False
            now, running = time.monotonic(), _runs_in_progress()
            self.waited, stalled = now - began, now if running else stalled  # a run ends, so it is worth waiting for
            if now - stalled > _MOST_SECONDS:
                raise RunError(
                    f"The cluster had no room for {self._need()} within {_MOST_SECONDS} s; "
                    "try again when other jobs have ended, or with fewer shards."
                )
            placement = self._place()
            if ray.wait([ready], timeout=0)[0]:
                break
            if placement != self.placement:
                self.release()
                self.placement = placement
                ready = self._request()
            elif not said:
                said, free = True, free_size()
                others = f", and {running} other run{'s are' if running > 1 else ' is'} using it" if running else ""
                message = (
                    f"Waiting for {self._need()}: the cluster has {free.cpus} CPU and {free.gpus} GPU free{others}."
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        self.waited = time.monotonic() - began if self.waited else 0.0
        return True

    def _request(self) -> Any:
        self._group = ray.util.placement_group(self._bundles(), "SPREAD", name=self._name + uuid.uuid4().hex)
        return self._group.ready()

    def _bundles(self) -> list[dict[str, float]]:
        count, cpus, gpus = self.placement
        bundles: list[dict[str, float]] = [*[{"CPU": 1, "GPU": self._shard_gpus}] * count, {"CPU": cpus, "GPU": gpus}]
        return [{kind: amount for kind, amount in each.items() if amount} for each in bundles if any(each.values())]

    def _need(self) -> str:
        amounts = {kind: sum(bundle.get(kind, 0) for bundle in self._bundles()) for kind in ("CPU", "GPU")}
        return " and ".join(f"{amount:g} {kind}" for kind, amount in amounts.items() if amount)

    def _bundle(self, index: int) -> Any:
        return PlacementGroupSchedulingStrategy(self._group, index)


def _hosts(held: Held) -> list[Any]:
    """Where each of the caller's CPUs is."""
    if held.group is None:
        return [NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)]
    cpus = [index for index, bundle in enumerate(held.group.bundle_specs) for _ in range(int(bundle.get("CPU", 0)))]
    return [PlacementGroupSchedulingStrategy(held.group, index) for index in cpus or [0]]


def _runs_in_progress() -> int:
    groups = ray.util.placement_group_table().values()
    return sum(group["name"].startswith(_RUN) and group["state"] in ("CREATED", "RESCHEDULING") for group in groups)
