"""`solve`, `load` and Solution, without Ray."""

import dataclasses
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch
from support import manufactured, neumann_sides, plan_for, priced
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._losses.batch import Batch
from ats_ray._storage.code import pack
from ats_ray._training.gradient_descent import GradientLearner

QUICK = {"shards": 0, "steps": 16, "round_steps": 8, "points": 128, "width": 16, "verify": False}


def mean(x):
    return x.mean(-1)


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    equation = ats.problem("black-scholes", dim=10, rate=0.03, volatility=0.3, horizon=2.0, scale=1000.0)
    return ats.solve(
        equation, steps=500, points=512, width=32, shards=0, verify=False, out=tmp_path_factory.mktemp("run")
    )


def test_the_defaults_carry_over_to_other_rates_and_scales(solution):
    assert solution.relative_error < 1e-3
    assert solution.value == pytest.approx(math.exp(0.24) * 6.25e6, rel=1e-3)
    x0 = solution.equation.x0
    assert solution.gradient(0, x0) == pytest.approx(2 * math.exp(0.24) * x0, rel=0.01)


@pytest.mark.parametrize("make", [manufactured, neumann_sides])
def test_elliptic_equations_are_solved_with_no_tuning(make):
    assert ats.solve(make(), steps=60, points=512, shards=0, verify=False).relative_error < 5e-3


def test_results_come_in_the_form_of_the_input(solution):
    x = np.tile(solution.equation.x0, (3, 1))
    expected = solution(np.full(3, 0.5), x)
    assert expected.shape == (3,)
    assert np.array_equal(solution(0.5, x.tolist()), expected)
    assert solution(0.5, x[0]) == pytest.approx(expected[0])
    assert solution([0.5, 0.5], x[0]) == pytest.approx(expected[:2])
    assert solution(0.5, x[:0]).shape == (0,) and solution.gradient(0.5, x[:0]).shape == (0, 10)
    tensor = torch.tensor(x, dtype=torch.float32, requires_grad=True)
    solution(0.5, tensor).sum().backward()
    assert solution(0.5, tensor).dtype == torch.float32
    assert torch.allclose(tensor.grad, solution.gradient(0.5, tensor))


def test_bad_points_are_refused_and_far_ones_warned_of(solution):
    x = solution.equation.x0
    for arguments, cause in [((x,), r"give \(t, x\)"), ((0, x[:3]), "shape"), ((0, x * np.nan), "non-finite")]:
        with pytest.raises(ats.InputError, match=cause):
            solution(*arguments)
    for arguments in [(0, x * 20), (3.0, x)]:
        with pytest.warns(ats.AccuracyWarning, match="far from"):
            solution(*arguments)


def test_the_run_folder_is_whole_versioned_and_never_overwritten(solution):
    folder = Path(solution.run_dir)
    assert json.loads((folder / "settings.json").read_text())["format_version"] == 2
    assert pq.read_table(folder / "history.parquet")["step"][-1].as_py() == 500
    assert pq.read_table(next((folder / "points").iterdir())).column_names[1:3] == ["t", "x1"]
    with pytest.raises(ats.InputError, match="never overwrites"):
        ats.solve("hjb", out=folder, **QUICK)
    assert ats.load(folder).value == solution.value


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [("settings.json", '{"format_version": 99}', "upgrade"), ("model.safetensors", "cut", "Cannot read model")],
)
def test_a_folder_that_cannot_be_read_says_why(name, content, cause):
    folder = Path(ats.solve(priced(mean), **QUICK).run_dir)
    (folder / name).write_text(content)
    with pytest.raises(ats.InputError, match=cause):
        ats.load(folder)


def test_an_equation_of_lambdas_evaluates_in_a_fresh_process():
    shift = torch.tensor(2.0)
    solution = ats.solve(
        priced(lambda x: torch.sin(x[:, 0] * x[:, 1] / 9000 + shift) + (x[:, 2:] / 100).prod(-1)), **QUICK
    )
    assert "terminal" in solution._description.network["summaries"]
    script = f"import ats_ray as ats; print(ats.load({solution.run_dir!r}).value)"
    assert float(subprocess.check_output([sys.executable, "-c", script])) == solution.value


def test_a_seed_repeats_exactly_and_the_callers_torch_is_left_alone():
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    first, again, other = (ats.solve(priced(mean), seed=seed, **QUICK).value for seed in (1, 1, 2))
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state()) and threads == torch.get_num_threads()


def test_an_exact_solution_never_reaches_training():
    def secret_formula(t, x):
        return 1e6 + 0 * t

    equation = priced(mean, exact=secret_formula)
    assert ats.solve(equation, **QUICK).value == ats.solve(priced(mean), **QUICK).value
    assert b"secret_formula" not in pack(plan_for(equation))


def test_the_users_own_network_trains_and_loads():
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    solution = ats.solve(ats.problem("poisson", dim=2), network=module, steps=500, points=128, shards=0)
    assert solution.relative_error < 0.05
    assert ats.load(solution.run_dir)([0.1, 0.2]) == solution([0.1, 0.2])


def test_a_region_of_starting_points_is_priced_by_one_solve():
    equation = priced(mean, x0=ats.Box([50] * 5, [150] * 5))
    solution, spots = ats.solve(equation, **QUICK | {"steps": 400, "points": 512}), np.array([[60.0] * 5, [140.0] * 5])
    assert solution(0, spots) == pytest.approx([60, 140], rel=0.01)
    with pytest.raises(ats.InputError, match="no single starting point"):
        _ = solution.value


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"terminal": lambda x: x}, r"terminal returned shape \(11, 5\)"),
        ({"drift": lambda t, x: x.T}, "drift returned shape"),
        ({"source": lambda t, x, u, grad: u[:, None] * t}, "source returned shape"),
        ({"source": lambda u: u}, r"function of \(t, x, u, grad\)"),
        ({"diffusion": [0.1, 0.2]}, "diffusion has shape"),
        ({"terminal": lambda x: (x[:, 0] - 100).log()}, "terminal is not finite"),
        ({"source": lambda t, x, u, grad: u / 0}, "source is not finite"),
        ({"exact": lambda t, x: x}, "exact returned shape"),
        ({"x0": [1.0, math.inf]}, "x0 has a non-finite"),
        ({"horizon": 0}, "horizon is 0"),
        ({"correlation": -0.5}, "not positive semi-definite"),
        ({"correlation": np.where(np.eye(5), 1, -0.9)}, "not positive semi-definite"),
    ],
)
def test_a_bad_equation_is_refused_before_anything_is_written(changes, cause, tmp_path):
    with pytest.raises(ats.InputError, match=cause):
        ats.solve(priced(**{"terminal": mean} | changes), **QUICK)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"step": 5}, "did you mean 'steps'"),
        ({"points": 0}, "points is 0"),
        ({"shards": -1}, "shards is -1"),
        ({"time_limit": math.nan}, "time_limit is nan"),
        ({"method": "pin"}, "did you mean 'pinn'"),
        ({"points": 10**7, "candidates": 1000}, "past the limit"),
    ],
)
def test_a_bad_setting_is_refused(settings, cause):
    with pytest.raises(ats.InputError, match=cause):
        ats.solve(priced(mean), **QUICK | settings)


@pytest.mark.parametrize(("part", "term"), [("source", "interior"), ("terminal", "terminal")])
def test_a_nan_stops_the_run_names_its_term_and_keeps_the_last_good_weights(part, term):
    equation, calls = priced(mean), []

    def failing(*arguments):
        result = (mean if part == "terminal" else lambda t, x, u, grad: -0.05 * u)(*arguments)
        calls.extend([1] * (len(result) == 37))  # only training batches have this size
        return result * math.nan if len(calls) > 20 else result

    with pytest.raises(ats.RunError, match=f"The {term} loss was not finite at step 21"):
        # No batch comes twice in a round of four steps, so each step calls the function.
        settings = QUICK | {"steps": 50, "batch": 37, "round_steps": 4}
        ats.solve(dataclasses.replace(equation, **{part: failing}), out="run", **settings)
    with pytest.warns(ats.AccuracyWarning, match="only 20 steps"):
        assert ats.load("run").value == pytest.approx(100, rel=0.2)


def test_a_time_limit_ends_the_run_with_its_schedule_complete():
    history = ats.solve(priced(mean), **QUICK | {"steps": None, "time_limit": 2.0}).history.to_pydict()
    assert history["spent"][-1] >= 1
    assert history["seconds"][-1] >= 2


def test_correlated_diffusion_builds_no_tensor_of_n_by_d_by_d():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    plan = plan_for(priced(mean, dim=100), points=256, round_steps=1)
    shard = plan.shard()
    with Largest() as largest:
        GradientLearner(plan).train(0, [shard.advance(1, None, [shard.start(range(1), None)])])
    assert 256 * 100 <= largest.size < 256 * 100 * 20


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: ats.problem("different-rates", dim=6), {}),
        (lambda: ats.problem("hjb", dim=3), {"recipe": "paper", "method": "fbstd2", "width": 8}),
        (lambda: ats.problem("peak", dim=2, k=300), {}),
        (lambda: ats.problem("sector"), {"method": "dflm"}),
        (neumann_sides, {}),
    ],
)
def test_a_step_and_a_score_stay_on_their_device_and_never_wait_for_it(make, options):
    plan = plan_for(make(), points=64, **options)
    piece = plan.shard().start(range(1), None)
    learner, noise = GradientLearner(plan, "meta"), Noise(0, Stream.TRAIN, device="meta")
    # Fake tensors refuse every mix of devices, where bare meta tensors let some through. Neither has a value to read.
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        walkers, weights, boundary = (
            noise.tensor(torch.tensor(a)) for a in (piece.walkers, piece.weights, piece.boundary)
        )
        inside, edge = (Batch(plan.operator, learner.network, rows) for rows in (walkers, boundary))
        loss, *gradients = learner._gradients.at(inside, weights, edge, noise)
        scores = plan.scheme.indicator(walkers, walkers, learner.network, noise)
        learner._optimiser.step(gradients, 2, 1e-3)
    assert loss.device.type == scores.device.type == "meta"


def test_the_network_is_wider_than_the_dimension_where_no_feature_gives_the_terminal_function():
    def width(terminal, **settings):
        solution = ats.solve(
            priced(terminal, dim=60), recipe="soap", steps=1, points=64, shards=0, verify=False, **settings
        )
        return solution._description.settings.width

    def calls(x):
        return (x - 100).clamp(min=0).mean(-1)

    assert (width(mean), width(calls), width(mean, features=False), width(calls, width=8)) == (48, 80, 80, 8)
