"""Many solves on one Ray of two CPUs, which has room for one."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import ray
import torch
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

import ats_ray as ats
from ats_ray.actors import reservation
from ats_ray.actors.cluster import private_surroundings
from ats_ray.actors.reservation import Reservation

pytestmark = pytest.mark.usefixtures("small_cluster")


@pytest.fixture(scope="module")
def small_cluster(tmp_path_factory):
    with private_surroundings(tmp_path_factory.mktemp("home")):
        ray.init(num_cpus=2, num_gpus=1, include_dashboard=False, logging_level="error")
        yield
    ray.shutdown()


@pytest.fixture
def solve(tmp_path):
    def solve(name, **settings):
        small = {"steps": 8, "points": 600, "width": 16, "verify": False, "device": "cpu"}
        return ats.solve(ats.problem("hjb", dim=2), out=tmp_path / str(name), **small | settings).summary

    return solve


def test_eight_begun_together_all_finish_and_say_what_they_wait_for(solve, monkeypatch):
    monkeypatch.setattr(reservation, "_QUIET_SECONDS", 0.5)
    with (
        pytest.warns(RuntimeWarning, match="Waiting for 2 CPU: .* 0 CPU .* 1 other run"),
        ThreadPoolExecutor(8) as pool,
    ):
        results = list(pool.map(lambda number: solve(number, shards=1), range(8)))
    assert {(each["status"], each["shards"], each["value"]) for each in results} == {
        ("finished", 1, solve("alone", shards=0)["value"])
    }
    assert ray.available_resources()["CPU"] == 2


def test_tasks_that_fill_the_cluster_take_turns(solve):
    task = ray.remote(solve)
    assert [each["shards"] for each in ray.get([task.remote(number, shards=1) for number in range(2)])] == [1, 1]


def test_trials_that_fill_the_cluster_use_the_cpus_that_they_hold(solve):
    @ray.remote(num_cpus=1)
    class Trial:
        """Placed as Tune places one."""

        def run(self, name, **settings):
            return solve(name, **settings)["shards"]

    groups = [ray.util.placement_group([{"CPU": 1}]) for _ in range(2)]
    try:
        places = [PlacementGroupSchedulingStrategy(group, 0, True) for group in groups]
        first, second = (Trial.options(scheduling_strategy=place).remote() for place in places)
        assert ray.get([first.run.remote("default"), second.run.remote("asked", shards=1)]) == [0, 1]
    finally:
        for group in groups:
            ray.util.remove_placement_group(group)


def test_a_run_that_waits_holds_nothing_and_gives_up_only_if_no_other_is_running(monkeypatch):
    monkeypatch.setattr(reservation, "_QUIET_SECONDS", 0.2)
    monkeypatch.setattr(reservation, "_MOST_SECONDS", 0.5)
    blocker = ray.util.placement_group([{"CPU": 1, "GPU": 1}])
    try:
        ray.get(blocker.ready())
        with pytest.warns(RuntimeWarning, match="Waiting for 2 CPU"), pytest.raises(ats.RunError, match="no room"):
            Reservation(2, 8, "cpu", 0)
        taken = Reservation(None, 8, "auto", 0)  # one CPU is enough, and the GPU is not waited for
        taken.release()
        assert taken.placement == (1, 0, 0)
    finally:
        ray.util.remove_placement_group(blocker)


def test_cuda_on_a_node_whose_torch_has_none_is_refused(solve, tmp_path):
    if torch.cuda.is_available():
        pytest.skip("this torch has CUDA")
    with pytest.raises(ats.InputError, match="has no CUDA"):
        solve("run", device="cuda", shards=1)
    assert not list(tmp_path.iterdir())
