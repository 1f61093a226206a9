"""Functions as people write them become formulas, and those that cannot are never misread."""

import numpy as np
import pytest
import torch

from ats_ray._networks.formula import Formula
from ats_ray._networks.taylor import Taylor
from ats_ray._planning.tracing import trace

POINTS, OTHERS = 1 + torch.rand(2, 200, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
MATRIX = torch.linspace(-1, 1, 16, dtype=torch.float64).view(4, 4)


def careful(x):
    assert torch.isfinite(x).all() and float(x.min()) > 0
    return x.log().sum(1)


TRACEABLE = {
    "assertions": (careful, ["log"]),
    "basket put": (lambda x: torch.relu(1.5 - x.mean(-1)), ["ramp"]),
    "capped": (lambda x: (x[:, 0] - 1.2).clamp(0, 0.5), ["ramp", "ramp"]),
    "best of": (lambda x: torch.maximum(x.max(1).values - 1.6, torch.tensor(0.0)), ["maximum", "ramp"]),
    "worst of two": (lambda x: x[:, :2].amin(-1), ["ramp"]),
    "straddle": (lambda x: (x[:, 0] - x[:, 1]).abs(), ["ramp"]),
    "range": (lambda x: ((x[:, 0] > 1.2) & ~(x[:, 0] > 1.7)).double(), ["step", "step", "product"]),
    "call by where": (lambda x: torch.where(x > 1.5, x - 1.5, 0.0).sum(1), ["ramp"]),
    "put by mask": (lambda x: (x[:, 0] < 1.5) * (3 - 2 * x[:, 0]), ["ramp"]),
    "guarded logarithm": (lambda x: x.clamp(min=1e-12).log().mean(1).exp(), ["log", "exp"]),
    "product": (lambda x: x.prod(1) ** 0.25, ["product", "product", "power"]),
    "quadratic form": (lambda x: torch.einsum("ni,ij,nj->n", x, MATRIX, x), ["product"]),
    "norm": (lambda x: torch.linalg.norm(x, dim=1), ["power", "power"]),
    "soft maximum": (lambda x: torch.logsumexp(x @ MATRIX, 1), ["exp", "log"]),
    "neighbours": (lambda x: torch.cos(x - x.roll(1, 1)).sum(1), ["sin"]),
    "in place": (lambda x: x.clone().sub_(1.5).clamp_(min=0).sum(1), ["ramp"]),
    "float32": (lambda x: torch.sigmoid(x.float() @ MATRIX[0].float()), ["tanh"]),
    "second best": (lambda x: x.topk(2).values[:, 1], ["maximum", "maximum"]),
    "two worst": (lambda x: x.sort(1).values[:, :2].sum(1), ["maximum"]),
    "median": (lambda x: x[:, :3].median(1).values, ["maximum", "maximum"]),
    "constant": (lambda x: torch.ones(len(x)), []),
}


@pytest.mark.parametrize("name", TRACEABLE)
def test_a_formula_matches_its_function_elsewhere_and_after_being_stored(name):
    function, operations = TRACEABLE[name]
    formula = trace(function, POINTS)
    assert [layer.operation for layer in formula.layers] == operations
    restored = Formula.restore(formula.describe(), formula.state_dict())
    assert restored(Taylor(OTHERS)).value[:, 0] == pytest.approx(function(OTHERS), abs=1e-6)


def by_mask(x):
    u = torch.zeros_like(x[:, 0])
    u[x[:, 0] > 1.5] = 1
    return u


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.from_numpy(np.sin(x.numpy()).sum(1)),
        lambda x: x.argmax(1).double(),
        lambda x: x[:, 0].floor() + (2 * x[:, 1]).floor(),
        lambda x: torch.lgamma(x).sum(1),
        by_mask,
    ],
)
def test_what_has_no_rule_gives_no_formula(function):
    assert trace(function, POINTS) is None
