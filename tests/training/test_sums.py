"""Sums that the learner shares with the shards."""

import numpy as np
import pytest
import torch
from support import plan_for

import ats_ray as ats
from ats_ray._training.sums import as_arrays
from ats_ray._training.worker_group import make_assembler, make_learner


class Shards:
    """Each does its share when it is asked, and the late ones answer only if they are waited for."""

    def __init__(self, plan, pieces, count, late=()):
        self.assemblers, self.pieces, self.late = [make_assembler(plan, "cpu") for _ in range(count)], pieces, late
        self.asked = 0

    def gather(self, most, patience):
        return min(most, len(self.assemblers))

    def ask(self, request, shares):
        self.asked += len(shares)
        sums = {k: as_arrays(self.assemblers[k](request, share, self.pieces)) for k, share in shares.items()}
        return lambda seconds: {k: each for k, each in sums.items() if seconds is None or k not in self.late}


@pytest.mark.parametrize("settings", [{"batch": 2048, "round_steps": 3, "width": 8}, {"recipe": "default"}])
def test_neither_the_number_of_shards_nor_a_late_one_changes_a_round(settings):
    plan = plan_for(ats.problem("hjb", dim=3), points=2048, **settings)
    pieces = [plan.shard().start(range(plan.scheme.blocks), None)]
    alone = make_learner(plan, "cpu").train(0, pieces)[0]
    for shards in (Shards(plan, pieces, 1), Shards(plan, pieces, 3), Shards(plan, pieces, 2, late=[0])):
        np.testing.assert_array_equal(make_learner(plan, "cpu").train(0, pieces, shards)[0], alone)
        assert shards.asked


def test_gradient_descent_reads_its_losses_once_a_round():
    plan, reads = plan_for(ats.problem("hjb", dim=8), width=8, round_steps=20), []

    class Reads(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            if function.__name__ in ("item", "tolist", "numpy", "__bool__", "__float__", "__int__", "nonzero"):
                reads.append(function.__name__)
            return function(*arguments, **options or {})

    learner, pieces = make_learner(plan, "cpu"), [plan.shard().start(range(plan.scheme.blocks), None)]
    with Reads():
        assert learner.train(0, pieces)[1].step == 20
    assert sorted(reads) == ["numpy", "numpy", "tolist"]  # the weights before and after, and the losses
