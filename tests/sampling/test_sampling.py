"""Selection, its exactness across shards, and what the default process does with scores."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import perturbed, plan_for

import ats_ray as ats
from ats_ray._base.point_sets import PointSet
from ats_ray._networks.base import Network
from ats_ray._sampling import shard as shard_module
from ats_ray._sampling.climb import Climb
from ats_ray._sampling.parts import Offer, Scheme
from ats_ray._sampling.ranked import Ranked
from ats_ray._sampling.selections import SELECTIONS, Central, Local, select_rad
from ats_ray._sampling.shard import Shard

PROPORTIONAL, GLOBAL, RAD = SELECTIONS["proportional"], SELECTIONS["global"], Central(select_rad)
SIZES = (st.integers(2, 40), st.integers(1, 6), st.integers(0, 99))


def rng(seed=0):
    return np.random.default_rng(seed)


def everything(pieces):
    points = PointSet(pieces)
    slots = np.arange(len(points.slots))
    return points.walkers(slots), points.weights(slots), points.boundary(np.arange(points.boundary_size))


def sharded_round(scheme, network, count, round_, pieces):
    """Each call goes to a new shard, as if the last had died."""
    shares = [scheme.share(number, count) for number in range(count)]
    offers = [Shard(scheme, network).propose(blocks, round_, None, pieces) for blocks in shares]
    pairs = zip(offers, choices(scheme, offers), strict=True)
    return [Shard(scheme, network).collect(offer, None, pieces, choice) for offer, choice in pairs]


def choices(scheme, offers):
    selection = scheme.selection
    verdicts = selection.verdicts(scheme, offers[0].round, [selection.summary(scheme, offer) for offer in offers])
    return [selection.choice(scheme, offer, verdict) for offer, verdict in zip(offers, verdicts, strict=True)]


def select(selection, scores, shards=1):
    """The chosen candidates and their chances, by slot."""
    scheme = Scheme(None, None, selection, *scores.shape, 0, 0)
    shares = [scheme.share(number, shards) for number in range(shards)]
    offers = [Offer(1, blocks, scores[scheme.slots(blocks).start : scheme.slots(blocks).stop]) for blocks in shares]
    slots, chosen, chance = map(np.concatenate, zip(*choices(scheme, offers), strict=True))
    assert sorted(slots) == list(range(len(scores)))
    return chosen[np.argsort(slots)], chance[np.argsort(slots)]


@given(*SIZES)
def test_global_and_local_selection_equal_a_plain_sort_ties_included(points, candidates, seed):
    scores = rng(seed).integers(0, 4, (points, candidates)).astype(np.float32)
    order = sorted(range(scores.size), key=lambda index: -scores.flat[index])
    assert select(GLOBAL, scores)[0].tolist() == sorted(order[:points])
    best = [next(index for index in order if index // candidates == walker) for walker in range(points)]
    assert select(Local(), scores)[0].tolist() == best


@given(*SIZES, st.sampled_from([PROPORTIONAL, Ranked(), RAD]))
def test_a_draw_takes_no_candidate_twice_and_reads_only_ratios(points, candidates, seed, selection):
    candidates += isinstance(selection, Ranked)
    scores = rng(seed).integers(0, 3, (points, candidates)).astype(float)
    tiny, plain, huge = (select(selection, scores * scale)[0] for scale in (2.0**-900, 1, 2.0**900))
    assert len(set(plain)) == points
    assert tiny.tolist() == plain.tolist() == huge.tolist()


@pytest.mark.parametrize("selection", [PROPORTIONAL, Ranked()])
def test_importance_weights_undo_the_proportional_draw(selection):
    x = rng().random((20_000, 4))
    chosen, chance = select(selection, x**4)
    assert x.ravel()[chosen].mean() > 0.64
    assert np.average(x.ravel()[chosen], weights=1 / chance) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("selection", [*SELECTIONS.values(), Ranked(), RAD])
@pytest.mark.parametrize("zeros", [0, 0.95, 1])
def test_a_choice_is_the_same_for_any_number_of_shards(selection, zeros):
    scores = (rng().random((20_001, 3)) * (rng(1).random((20_001, 3)) > zeros)).astype(np.float32)
    for shards in (2, 7, 32):
        np.testing.assert_array_equal(select(selection, scores, shards), select(selection, scores))


def test_a_shards_summary_does_not_grow_with_its_walkers():
    scheme = Scheme(None, None, Ranked(), 400_000, 4, 0, 0)
    offer = Offer(1, range(scheme.blocks), rng().random((400_000, 4), np.float32))
    assert scheme.selection.summary(scheme, offer).nbytes < 40_000


def test_sharded_global_selection_equals_a_plain_sort_ties_included():
    def coarse(parents, candidates, network, noise):
        return (candidates[:, 0] * 4).floor()

    scheme = Scheme(Climb(ats.Box([0, 0], [1, 1])), coarse, GLOBAL, 900, 3, 0, 0)
    scheme.process.fitness = lambda candidates, scores: scores
    whole = Shard(scheme, Network())
    pieces = [whole.start(range(4), None)]
    candidates = torch.cat([family[1].flatten(0, 1) for _, family in whole.families(range(4), 1, pieces)])
    order = coarse(None, candidates, None, None).argsort(descending=True, stable=True)[:900].sort().values
    assert np.array_equal(
        PointSet(sharded_round(scheme, Network(), 3, 1, pieces)).walkers(np.arange(900)), candidates[order]
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [("black-scholes", {}), ("peak", {}), ("peak", {"sampler": "rad"}), ("hjb", {"recipe": "paper", "width": 8})],
)
def test_any_shard_count_gives_the_same_points(name, options, monkeypatch):
    plan = plan_for(ats.problem(name, dim=5), points=1001, candidates=3, **options)
    scheme, network = plan.scheme, perturbed(plan.network)
    alone = [Shard(scheme, network).start(range(4), None)]
    shared = [Shard(scheme, network).start(scheme.share(number, 3), None) for number in range(3)]
    for round_, count in ((1, 2), (2, 4)):
        alone = [Shard(scheme, network).advance(round_, None, alone)]
        monkeypatch.setattr(shard_module, "_MOST_KEPT_BYTES", 0)
        shared = sharded_round(scheme, network, count, round_, shared)
    assert all(np.array_equal(a, b) for a, b in zip(everything(alone), everything(shared), strict=True))


def test_scoring_goes_in_chunks_of_bounded_size():
    plan, sizes = plan_for(ats.problem("poisson", dim=2), points=600, candidates=50), []

    def counting(parents, candidates, network, noise):
        sizes.append(len(candidates))
        return candidates[:, 0].abs()

    shard = Shard(dataclasses.replace(plan.scheme, indicator=counting), plan.network)
    shard.advance(1, None, [shard.start(range(3), None)])
    assert sum(sizes) == 30_000
    assert max(sizes) <= 1024


def walk(domain, score, rounds, pieces=None, first=1):
    """The walkers after some rounds, in units of the box, where `score` is a function of those."""
    lower, size = torch.tensor(domain.lower).float(), torch.tensor(domain.upper - domain.lower).float()

    def indicator(parents, candidates, network, noise):
        return score((candidates[:, :-1] - lower) / size)

    shard = Shard(Scheme(Climb(domain), indicator, PROPORTIONAL, 512, 6, 0, 0), Network())
    pieces = pieces or [shard.start(range(2), None)]
    for round_ in range(first, first + rounds):
        pieces = [shard.advance(round_, None, pieces)]
    return (torch.tensor(PointSet(pieces).walkers(np.arange(512))[:, :-1]) - lower) / size, pieces


def bump(centre, width):
    return lambda y: torch.exp(-(y - centre).square().sum(-1) / width**2)


@pytest.mark.parametrize(("dim", "width"), [(1, 0.002), (2, 0.02), (10, 0.15), (100, 0.5)])
@pytest.mark.parametrize("stretch", [False, True])
def test_walkers_climb_at_any_dimension_scale_and_aspect_and_the_rest_stays_covered(dim, width, stretch):
    domain = ats.Box([0] * dim, np.geomspace(1e-4, 1e5, dim) if stretch else [1] * dim)
    y, _ = walk(domain, bump(0.4, width), 40)
    distances = (y - 0.4).norm(dim=1)
    assert distances[1::2].median() < 0.6 * distances[::2].median()
    assert distances[1::2].median() > width / 4  # no collapse
    assert y[::2].std(0).mean() == pytest.approx(12**-0.5, rel=0.1)


def test_walkers_keep_two_peaks_and_let_go_of_one_that_is_learnt():
    domain, first, second = ats.Box([0] * 5, [1] * 5), bump(0.25, 0.1), bump(0.75, 0.1)
    y, pieces = walk(domain, lambda y: first(y) + 0.5 * second(y), 60)
    assert min(((y - centre).norm(dim=1) < 0.2).sum() for centre in (0.25, 0.75)) > 30
    y, _ = walk(domain, lambda y: 1e-4 + second(y), 10, pieces, 61)
    assert ((y - 0.25).norm(dim=1) < 0.2).sum() < 5


def test_a_peak_that_uniform_points_miss_is_solved():
    equation, budget = ats.problem("peak"), {"steps": 400, "points": 512, "width": 24, "shards": 0}
    assert ats.solve(equation, **budget).relative_error < 0.1
    assert ats.solve(equation, sampler="plain", **budget).relative_error > 0.5


def test_a_collapse_is_reported():
    with pytest.warns(ats.AccuracyWarning, match="collapsed"):
        solution = ats.solve(ats.problem("peak", dim=2, k=1000), recipe="paper", steps=10, width=8, shards=0)
    history = solution.history.to_pydict()
    assert history["spread"][0] > 0.9 and history["spread"][-1] < 0.25
    assert history["effective_size"][1] < 250
    assert solution.summary["collapsed_at_step"] <= 10
