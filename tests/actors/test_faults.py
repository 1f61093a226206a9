"""Killing the parts of a run on a real Ray of several nodes. The head has no CPUs."""

import json
import os
import subprocess
import sys

import pytest
import ray
from ray.core.generated.autoscaler_pb2 import ClusterConfig, NodeGroupConfig
from ray.experimental.internal_kv import _internal_kv_del, _internal_kv_put
from support import ROOT, cli
from test_checkpoints import after_rounds, assert_same_run, solve

import ats_ray as ats
from ats_ray.actors.placement import place

sys.path.append(str(ROOT / "benchmarks"))
from private_cluster import kill_actor, kill_node_of, living, private_cluster  # noqa: E402


@pytest.fixture(scope="module")
def nodes():
    with private_cluster(2, 2) as cluster:
        yield cluster


def test_shards_spread_over_nodes_and_a_dead_shard_checkpointer_and_learner_are_replaced(nodes, monkeypatch):
    expected, homes = solve("undisturbed"), []

    def kill_a_shard():
        homes.extend(shard["Address"]["NodeID"] for shard in living("ShardActor"))
        kill_actor(living("ShardActor")[0])

    kills = {3: kill_a_shard, 7: lambda: kill_actor(living("Checkpointer")[0])}
    left = after_rounds(monkeypatch, kills | {11: lambda: kill_actor(living("LearnerActor")[0])})
    with pytest.warns(RuntimeWarning, match="last checkpoint"):
        found = solve("run", shards=None)
    assert len(homes) == 3 and len(set(homes)) == 2  # four CPUs, less the learner's
    assert not left and found.summary["recoveries"] >= 3
    assert_same_run(found, expected)


def test_a_killed_driver_is_resumed_with_another_shard_count(nodes, tmp_path):
    flags = ["black-scholes", "--set=dim=4", "--steps=400", "--round-steps=4", "--points=600", "--width=16"]
    flags.append("--no-verify")
    command = [sys.executable, "-m", "ats_ray", "run", *flags, "--out=run", "--checkpoint-seconds=0.001"]
    with subprocess.Popen([*command, "--shards=1", "--address", nodes.address], stderr=subprocess.PIPE) as driver:
        try:
            assert any(b"%" in line and list(tmp_path.glob("run/checkpoints/*.index.*")) for line in driver.stderr)
        finally:
            driver.kill()
    assert not (tmp_path / "run" / "result.json").exists()
    found = ats.resume("run", shards=2)
    assert found.summary["shards"] == 2
    expected = solve("undisturbed", steps=400, batch=256, checkpoint_seconds=5)
    assert_same_run(found, expected)


def test_a_shard_that_keeps_dying_ends_the_run_with_the_cause(nodes, monkeypatch):
    def fatal_diffusion(t, x):
        if ray.get_runtime_context().get_actor_id():
            os._exit(1)
        return 0.1 * x

    monkeypatch.setattr("ats_ray._training.loop._MOST_LOSSES", 2)  # each one costs an actor's start
    equation = ats.Parabolic(x0=[1.0], horizon=1.0, diffusion=fatal_diffusion, terminal=lambda x: x[:, 0])
    with pytest.warns(RuntimeWarning), pytest.raises(ats.RunError, match="2 times without getting further.*ShardActor"):
        ats.solve(equation, shards=1, steps=8, width=16)


def test_a_cluster_that_publishes_its_largest_size_is_held_to_that(nodes):
    with pytest.raises(ats.InputError, match="has 4 CPUs"):
        place(10, 100, "auto", 0)
    group = NodeGroupConfig(resources={"CPU": 4, "GPU": 1}, max_count=3)
    key, space = ray._raylet.GCS_AUTOSCALER_CLUSTER_CONFIG_KEY, ray._raylet.GCS_AUTOSCALER_STATE_NAMESPACE
    _internal_kv_put(key, ClusterConfig(node_group_configs=[group]).SerializeToString(), namespace=space)
    try:
        assert place(10, 100, "cuda", 0) == (10, 1, 1)
        with pytest.raises(ats.InputError, match="can grow to 12 CPUs"):
            place(13, 100, "auto", 0)
    finally:
        _internal_kv_del(key, namespace=space)


def test_a_wrong_token_says_so(nodes):
    failed = cli("run", "poisson", "--address", nodes.address, env=os.environ | {"RAY_AUTH_TOKEN": "wrong"})
    assert failed.returncode == 1
    assert "token" in failed.stderr.splitlines()[-1] and "Traceback" not in failed.stderr


def test_another_version_of_ray_says_so(nodes):
    client, place_ = ray._private.worker.global_worker.gcs_client, {"namespace": b"cluster"}
    stored = client.internal_kv_get(b"CLUSTER_METADATA", **place_)
    older = json.dumps(json.loads(stored) | {"ray_version": "2.9.0"}).encode()
    client.internal_kv_put(b"CLUSTER_METADATA", older, True, **place_)
    try:
        failed = cli("run", "poisson", "--address", nodes.address)
    finally:
        client.internal_kv_put(b"CLUSTER_METADATA", stored, True, **place_)
    assert failed.returncode == 1
    assert "Version mismatch" in failed.stderr and "2.9.0" in failed.stderr and "Traceback" not in failed.stderr


def test_the_run_outlives_the_learners_node_and_waits_for_no_new_one(nodes, monkeypatch):
    expected = solve("undisturbed")
    monkeypatch.setattr("ats_ray.actors.ray_workers._CROWDED_SECONDS", 2)
    left = after_rounds(monkeypatch, {5: lambda: kill_node_of(living("LearnerActor")[0], nodes)})
    with pytest.warns(RuntimeWarning, match="last checkpoint"):
        found = solve("run", shards=3)
    assert not left and len(nodes.worker_nodes) == 1
    assert_same_run(found, expected)


def test_a_cluster_of_named_node_groups_is_given_time_to_grow(nodes, monkeypatch):
    monkeypatch.setenv("RAY_NODE_TYPE_NAME", "workers")  # as KubeRay and the cluster launcher do
    nodes.add_node(num_cpus=1)
    with pytest.warns(RuntimeWarning, match="waiting for it to grow"):
        assert place(50, 100, "cpu", 0).shards == 50
