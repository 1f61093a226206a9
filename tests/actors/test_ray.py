"""Shards and a learner on a real Ray."""

import numpy as np
import pytest
import ray
import torch
from support import plan_for, priced
from test_checkpoints import after_rounds, stop

import ats_ray as ats
from ats_ray._base.errors import Stopped
from ats_ray._base.point_sets import Piece
from ats_ray.actors.ray_workers import RayWorkerGroup

pytestmark = pytest.mark.usefixtures("cluster")
SMALL = {"steps": 40, "round_steps": 8, "points": 700, "batch": 64, "width": 16, "verify": False}


def weights_of(solution):
    return torch.cat([parameter.flatten() for parameter in solution._network.parameters()])


@pytest.mark.parametrize(
    ("name", "parameters", "settings", "shards"),
    [
        ("black-scholes", {"dim": 8}, {}, 1),
        ("black-scholes", {"dim": 8}, {"staleness": 2}, 3),
        ("hjb", {"dim": 4}, {"points": 17_000, "batch": 2048, "candidates": 2}, 3),
        ("poisson", {"dim": 3}, {"recipe": "paper", "selection": "global", "staleness": 0}, 2),
    ],
)
def test_the_shard_count_does_not_change_the_result(name, parameters, settings, shards):
    alone, shared = (ats.solve(ats.problem(name, **parameters), shards=k, **SMALL | settings) for k in (0, shards))
    assert shared.summary["shards"] == shards
    assert torch.equal(weights_of(alone), weights_of(shared))
    assert ray.is_initialized()


def test_points_never_pass_through_the_driver(monkeypatch):
    fetched, get = [], ray.get

    def watched_get(*arguments, **options):
        fetched.append(get(*arguments, **options))
        return fetched[-1]

    monkeypatch.setattr(ray, "get", watched_get)
    solution = ats.solve(ats.problem("hjb", dim=8), shards=2, checkpoint_seconds=0.001, **SMALL)
    count = len(weights_of(solution))
    assert solution.summary["checkpoint_seconds"] > 0
    assert fetched and not any(isinstance(value, Piece) for value in fetched)
    assert all(value.shape == (count,) for value in fetched if isinstance(value, np.ndarray))


def test_the_learner_takes_a_gpu_and_shards_may():
    workers = RayWorkerGroup(plan_for(ats.problem("poisson", dim=2), shards=2, shard_gpus=0.5))
    workers.wait_until_up()
    learner, *shards = ray.get([actor.where.remote() for actor in (workers.learner, *workers.pool.actors)])
    workers.close()
    assert len(learner["gpus"]) == 1
    assert all(shard["gpus"] and shard["gpus"] != learner["gpus"] for shard in shards)


@pytest.mark.parametrize(("settings", "cause"), [({"shards": 6}, "5 CPUs"), ({"shards": 2, "shard_gpus": 1}, "1 GPUs")])
def test_more_than_the_cluster_can_place_is_refused(settings, cause, tmp_path):
    with pytest.raises(ats.InputError, match=cause):
        ats.solve(ats.problem("poisson", dim=2), **settings)
    assert not list(tmp_path.iterdir())


def test_an_exception_on_a_shard_arrives_with_its_own_traceback():
    def fussy_drift(t, x):
        import ray

        if ray.is_initialized() and ray.get_runtime_context().get_actor_id():
            raise ZeroDivisionError("only on an actor")
        return 0.05 * x

    with pytest.raises(ZeroDivisionError) as caught:
        ats.solve(priced(lambda x: x.mean(-1), drift=fussy_drift), shards=1, **SMALL)
    assert "in fussy_drift" in str(caught.value)
    assert "only on an actor" in str(caught.value)


def test_gauss_newton_divided_among_shards_and_resumed_gives_the_same_weights(monkeypatch):
    equation, settings = ats.problem("hjb", dim=3), {"steps": 60, "points": 1024, "verify": False}
    alone = ats.solve(equation, shards=0, **settings)
    after_rounds(monkeypatch, {0: stop})
    with pytest.raises(Stopped):
        ats.solve(equation, out="run", shards=2, **settings)
    assert torch.equal(weights_of(alone), weights_of(ats.resume("run", shards=1)))
