"""The sampler with shards, and shared by name, on a real Ray."""

import re
import subprocess
import sys

import numpy as np
import pytest
import ray
from support import ROOT
from test_sampler import CUBE, bump, small_model

import ats_ray as ats

pytestmark = pytest.mark.usefixtures("cluster")

OTHER_JOB = """
import sys, ats_ray as ats
sampler = ats.Sampler(ats.Box([-1] * 10, [1] * 10), points=3000, seed=5).share("cube", sys.argv[1])
sampler.tell(abs(sampler.ask()[:, 0]))
"""


def test_shards_give_the_same_points_even_if_one_dies():
    equation, model = ats.problem("hjb", dim=3), small_model(4).double()
    alone = ats.Sampler(equation, 600, boundary_points=30)
    with ats.Sampler(equation, 600, boundary_points=30, shards=2) as shared:
        assert np.array_equal(shared.step(model), alone.step(model))
        model[1].running_mean += 1  # a buffer, which a vector of parameters would leave behind
        ray.kill(shared._on_shards.__self__.shards.actors[0])
        assert np.array_equal(next(shared.stream(model, 1)), alone.step(model))
        assert np.array_equal(shared.boundary, alone.boundary)
    assert ray.is_initialized()
    with pytest.raises(ats.InputError, match="5 CPUs"):
        ats.Sampler(equation, shards=6).step(model)


def test_a_named_sampler_outlives_the_job_that_shared_it():
    subprocess.run([sys.executable, "-c", OTHER_JOB, ray.get_runtime_context().gcs_address], check=True, timeout=300)
    local, one, other = ats.Sampler(CUBE, 3000, seed=5), ats.attach("cube"), ats.attach("cube")
    assert np.array_equal(local.tell(abs(local.ask()[:, 0])), one.points)
    assert not one.points.flags.writeable  # a view of the object store

    scores = bump(one.ask())
    assert np.array_equal(other.tell(bump(other.ask())), local.tell(bump(local.ask())))
    with pytest.raises(ats.InputError, match="another job"):
        one.tell(scores)
    assert one.round == 2

    with pytest.raises(ats.InputError, match="exists"):
        local.share("cube")
    with pytest.raises(ats.InputError, match="did you mean 'cube'"):
        ats.attach("cub")
    one.delete()
    with pytest.raises(ats.RunError, match="deleted"):
        other.ask()


def test_the_examples_in_the_manual_run():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "own-loop.md").read_text(), re.S):
        exec(block, names)
    assert names["points"].shape == (2000, 10) and names["edge"].shape == (200, 10)
