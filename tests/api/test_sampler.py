"""The sampler on its own, in one process."""

import json
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy
import torch
from support import priced
from torch import nn

import ats_ray as ats

CUBE = ats.Box([-1] * 10, [1] * 10)


class Ring(ats.Domain):
    bounds = ([-1, -1], [1, 1])

    def contains(self, x):
        return (x.norm(dim=1) - 0.75).abs() <= 0.25


def bump(x, centre=0.0):
    return np.exp(-10 * np.square(x.astype(np.float64) - centre).sum(1))


def advance(sampler, rounds, score=bump):
    for _ in range(rounds):
        points = sampler.tell(score(sampler.ask()))
    return points


def small_model(width):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(width, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Tanh(), nn.Linear(8, 1))


def test_half_the_points_find_a_peak_that_uniform_ones_miss():
    sampler = ats.Sampler(CUBE, points=600)
    assert np.mean(bump(sampler.points) > 1e-2) < 0.01
    near = bump(advance(sampler, 15)) > 1e-2
    assert 0.35 < near.mean() < 0.51
    assert sampler.round == 15
    assert sampler.weights.mean() == pytest.approx(1)
    assert sampler.weights[near].mean() < sampler.weights[~near].mean() / 2


def test_points_are_chosen_from_the_candidates_by_their_scores():
    sampler = ats.Sampler(CUBE, points=700, candidates=3, selection="local")
    candidates, scores = sampler.ask(), np.zeros((700, 3))
    assert np.array_equal(candidates, sampler.ask())
    best = np.random.default_rng(0).integers(3, size=700)
    scores[np.arange(700), best] = 1
    assert np.array_equal(sampler.tell(scores.ravel()), candidates.reshape(700, 3, 10)[np.arange(700), best])


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_scale_of_scores_does_not_matter(scale):
    plain, scaled = (
        advance(ats.Sampler(CUBE, 300), 3, lambda x, by=by: (1 + x[:, 0].astype(np.float64)) * by) for by in (1, scale)
    )
    assert np.array_equal(plain, scaled)


@pytest.mark.parametrize(
    ("scores", "cause"),
    [
        ([np.nan] * 8, "non-finite"),
        ([1] * 7 + [-1], "negative at index 7"),
        ([1] * 7, "8 candidates"),
        ("x", "numbers"),
    ],
)
def test_bad_scores_change_nothing_and_zeros_are_valid(scores, cause):
    sampler, twin = ats.Sampler(CUBE, 4, 2), ats.Sampler(CUBE, 4, 2)
    sampler.ask()
    with pytest.raises(ats.InputError, match=cause):
        sampler.tell(scores)
    assert np.array_equal(sampler.tell(torch.zeros(8, 1)), advance(twin, 1, lambda x: np.zeros(8)))
    with pytest.raises(ats.InputError, match="call ask"):
        sampler.tell(np.zeros(8))


@pytest.mark.parametrize("domain", [ats.Box([0.1], [0.3]), ats.Ball([1, 2, 3], 0.5), ats.Sector(), Ring()])
def test_points_stay_inside_when_scores_push_them_out(domain):
    sampler = ats.Sampler(domain, 300)
    for _ in range(12):
        x = sampler.ask()
        assert domain.contains(torch.tensor(x)).all()
        assert (x >= np.float64(domain.bounds[0])).all() and (x <= np.float64(domain.bounds[1])).all()
        sampler.tell(1 / (domain.bounds[1][0] - x[:, 0].astype(np.float64) + 1e-9) ** 3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"target": [0, 1]}, "give a Domain"),
        ({"target": ats.Box([1e9], [1e9 + 1])}, "float32"),
        ({"points": 1}, "at least 2"),
        ({"points": 10**7, "candidates": 100}, "limit"),
        ({"selection": "globl"}, "global"),
        ({"indicator": "paired"}, "only a domain"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(ats.InputError, match=cause):
        ats.Sampler(**{"target": CUBE} | arguments)


def test_step_goes_where_the_model_is_wrong():
    class Dented(nn.Module):
        def forward(self, x):
            return x[:, 0] + torch.exp(-200 * (x - 0.5).square().sum(1))

    laplace = ats.Elliptic(domain=ats.Box([-1, -1], [1, 1]), diffusion=1.0, boundary=ats.Dirichlet(lambda x: x[:, 0]))
    sampler = ats.Sampler(laplace, 400, boundary_points=50)
    for _ in range(5):
        points = sampler.step(Dented())
    assert np.mean(np.linalg.norm(points - 0.5, axis=1) < 0.25) > 0.4
    assert np.abs(sampler.boundary).max(1) == pytest.approx(np.ones(50), abs=1e-5)
    with pytest.raises(ats.InputError, match="needs an equation"):
        ats.Sampler(laplace.domain).step(Dented())


@pytest.mark.parametrize("name", ["poisson", "hjb"])
def test_nothing_of_the_callers_changes(name):
    equation = ats.problem(name, dim=3)
    torch.set_default_dtype(torch.float64)
    try:
        model = small_model(3 + (name == "hjb"))
        before = {key: value.clone() for key, value in model.state_dict().items()}
        generator, threads = torch.get_rng_state(), torch.get_num_threads()
        sampler = ats.Sampler(equation, 100)
        advance(sampler, 1)
        sampler.step(model)
        assert next(sampler.stream(model)).dtype == torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(generator, torch.get_rng_state()) and threads == torch.get_num_threads()
    assert model.training and all(each.grad is None and each.requires_grad for each in model.parameters())
    assert all(torch.equal(before[key], value) for key, value in model.state_dict().items())


def test_a_parabolic_equation_gives_times_and_terminal_points():
    sampler = ats.Sampler(priced(lambda x: x.mean(-1)), 300, boundary_points=20)
    points = advance(sampler, 30, lambda x: x[:, 1])
    assert points.shape == (300, 6)
    assert 0 <= points[:, 0].min() < 0.2 and 0.8 < points[:, 0].max() < 1
    assert sampler.boundary[:, 0].tolist() == [1] * 20


def test_a_stream_lags_the_weights_by_exactly_one_round():
    equation, model, stale = ats.problem("poisson", dim=3), small_model(3), small_model(3)
    ahead, plain = ats.Sampler(equation, 200), ats.Sampler(equation, 200)
    for points in ahead.stream(model, 4):
        assert np.array_equal(points, plain.step(stale))
        stale.load_state_dict(model.state_dict())
        model[0].weight.data *= 3
    assert ahead.round == 4


def test_a_stream_follows_a_restore():
    equation, model = ats.problem("poisson", dim=3), small_model(3)
    sampler = ats.Sampler(equation, 200)
    sampler.save("start")
    stream = sampler.stream(model)
    first = next(stream)
    sampler.restore("start")
    assert torch.equal(next(stream), first)


def test_a_restored_sampler_goes_on_identically(tmp_path):
    sampler, later = ats.Sampler(CUBE, 300, seed=3), ats.Sampler(CUBE, 300, seed=3)
    advance(sampler, 2)
    scores = bump(sampler.ask())
    sampler.save(tmp_path / "new" / "state")
    later.restore(tmp_path / "new" / "state")
    assert np.array_equal(later.tell(scores), sampler.tell(scores))
    assert np.array_equal(advance(later, 2), advance(sampler, 2))


def test_a_file_that_does_not_fit_is_refused(tmp_path):
    sampler = ats.Sampler(CUBE, 300)
    ats.Sampler(CUBE, 200).save("smaller")
    (tmp_path / "cut").write_bytes((tmp_path / "smaller").read_bytes()[:500])
    header = np.frombuffer(json.dumps({"format_version": 99}).encode(), np.uint8)
    safetensors.numpy.save_file({"header": header}, "newer")
    for name, cause in {
        "smaller": "points = 200",
        "cut": "damaged",
        "newer": "version 99",
        "none": "Cannot read",
    }.items():
        with pytest.raises(ats.InputError, match=cause):
            sampler.restore(name)


def test_neither_the_sampler_nor_the_client_imports_ray():
    script = (
        "import sys, ats_ray as ats; s = ats.Sampler(ats.Box([0], [1]), 8); s.tell(s.ask()); ats.connect; "
        "sys.exit('ray' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=300).returncode == 0
