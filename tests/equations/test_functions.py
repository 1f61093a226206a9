"""Users' functions as people write them."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from support import plan_for, priced
from torch._subclasses.fake_tensor import FakeTensorMode

import ats_ray as ats
from ats_ray._base.noise import Noise, Stream
from ats_ray._equations.checked import Checked
from ats_ray._equations.coefficients import exact_solution
from ats_ray._equations.operator import Operator
from ats_ray._planning.pilot import run_pilot


def call(x):
    return (x.mean(1) - 100).clamp(min=0)


def disc(**changes):
    return ats.Elliptic(**{"domain": ats.Ball([0, 0], 1), "diffusion": 1.0, "boundary": ats.Dirichlet(1)} | changes)


@pytest.mark.parametrize(
    "make",
    [
        lambda: disc(source=lambda x, u, grad: -16 * torch.sum(x**2)),
        lambda: disc(source=lambda x, u, grad: u - grad.square().sum()),
        lambda: disc(source=lambda x, u, grad: x[0, 0] * u),
        lambda: disc(drift=lambda x: x / x.norm()),
        lambda: disc(boundary=ats.Dirichlet(lambda x: x[:, 0] / x.norm())),
        lambda: disc(boundary=[ats.Dirichlet(0, where=lambda x: x[:, 0] > x[:, 0].mean()), ats.Dirichlet(1)]),
        lambda: priced(lambda x: np.log(0.5 + np.linalg.norm(x))),
        lambda: priced(lambda x: (x.mean() - 175).clamp(min=0)),
        lambda: priced(lambda x: x.max() - x[:, 0]),
        lambda: priced(call, drift=lambda t, x: x.mean(0) - x),
        lambda: priced(call, diffusion=lambda t, x: 0.2 * x.mean(0)),
    ],
)
def test_a_function_that_mixes_rows_is_refused(make):
    with pytest.raises(ats.InputError, match=r"x\.sum\(1\)"):
        plan_for(make(), width=8)


def test_a_function_may_return_a_constant_or_fail_where_paths_never_go():
    def terminal(x):
        if x.max() > 900:
            raise ValueError("past the end of the table")
        return call(x)

    operator = Operator(priced(terminal, diffusion=lambda t, x: 20.0, source=lambda t, x, u, grad: 1))
    assert operator.source(torch.ones(3, 6), torch.ones(3), None).tolist() == [1, 1, 1]


def test_noise_is_not_taken_for_mixing():
    turn = torch.linalg.qr(torch.randn(37, 37, generator=torch.Generator().manual_seed(0))).Q
    cancels = ats.Dirichlet(lambda x: (x @ turn).square().sum(1) - 1)
    points = Operator(disc(domain=ats.Ball([0] * 37, 1), boundary=cancels)).starts(40, Noise(0, Stream.TEST))
    for exact in (lambda x: x[:, 0] + torch.randn(100, len(x)).mean(0), lambda x: np.zeros(40)):
        assert len(exact_solution(disc(exact=exact))(points[:, :2])) == 40


@pytest.mark.parametrize(
    ("changes", "fix"),
    [
        ({"drift": lambda t, x: t * x}, r"t\[:, None\]"),
        ({"drift": lambda t, x: t * x, "dim": 1}, r"t\[:, None\]"),
        ({"drift": lambda t, x: t}, r"value\[:, None\]"),
        ({"drift": lambda t, x: torch.stack(x.unbind(1))}, "along axis 1"),
        ({"terminal": lambda x: x.max(1)}, r"\.values"),
        ({"terminal": lambda x: x.max(1) - 100}, r"\.values"),
        ({"terminal": lambda x: x.min(1).clamp(min=0)}, r"\.values"),
        ({"terminal": lambda x: x - 100}, r"x\[:, 0\]"),
        ({"terminal": lambda x: max(x[:, 0] - 100, 0)}, "torch.where"),
        ({"terminal": lambda x: math.sin(x[:, 0])}, "torch.sin"),
    ],
)
def test_a_mistake_of_shape_names_its_fix(changes, fix):
    with pytest.raises(ats.InputError, match=fix):
        Operator(priced(**{"terminal": call} | changes))


def test_any_other_fault_arrives_as_it_is():
    with pytest.raises(ZeroDivisionError):
        Operator(priced(lambda x: 1 / 0))


def test_a_function_that_holds_cpu_tensors_answers_for_points_on_another_device():
    with FakeTensorMode():
        shift, x = torch.ones(3), torch.ones(7, 3, device="meta")
        for function in (lambda x: x + shift, lambda x: torch.ones(len(x), 3) * x, lambda x: torch.ones(len(x), 3)):
            assert Checked("drift", function, "vector", ("x",))(x=x).device == x.device


def test_the_correlation_keeps_every_digit_in_float64():
    sigma = Operator(priced(call, diffusion=1.0)).diffusion(torch.ones(1, 6, dtype=torch.float64))
    assert (sigma.mixing @ sigma.mixing.T - (0.3 + 0.7 * torch.eye(5, dtype=torch.float64))).abs().max() < 1e-14


def test_series_and_frames_go_by_label():
    names = ["oil", "gold", "gas"]
    matrix = pd.DataFrame([[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]], index=names, columns=names)
    equation = ats.Parabolic(
        x0=pd.Series([1.0, 2.0, 3.0], names),
        domain=ats.Box(pd.Series([0, 0, -math.inf], names), pd.Series([30, 20, 10], names[::-1])),
        boundary=ats.Dirichlet(0),
        horizon=1,
        diffusion=pd.Series([3.0, 2.0, 1.0], names[::-1]),
        drift=lambda t, x: pd.DataFrame(x.numpy(), columns=names)[names[::-1]],
        correlation=matrix.iloc[::-1, [1, 0, 2]],
        terminal=call,
    )
    operator, point = Operator(equation), torch.tensor([[0.0, 1, 2, 3]])
    columns = operator.diffusion(point).columns(1)[:, 0]
    assert (columns.T @ columns).numpy() == pytest.approx(matrix.to_numpy() * np.outer([1, 2, 3], [1, 2, 3]), abs=1e-5)
    assert operator.drift(point, None).tolist() == [[1, 2, 3]] and equation.domain.upper.tolist() == [10, 20, 30]


@pytest.mark.parametrize("stiffness", [1e2, 1e4])
def test_paths_of_a_stiff_drift_settle_where_they_should(stiffness):
    """The stationary density is exp(−k·x⁴/2), whose second moment is 0.478/√k."""
    equation = ats.Parabolic(
        x0=[0.0], horizon=1, diffusion=1, drift=lambda t, x: -stiffness * x**3, terminal=lambda x: x[:, 0] ** 2
    )
    operator, moment = Operator(equation), 0.478 / math.sqrt(stiffness)
    assert operator.stepper.simulate(2000, 1, Noise(0, Stream.TEST))[-1, :, 1].square().mean() == pytest.approx(
        moment, rel=0.15
    )
    assert run_pilot(operator, 0).scales.level == pytest.approx(moment, rel=0.6)


def test_a_drift_that_does_explode_is_named():
    equation = ats.Parabolic(x0=[1.0], horizon=5, diffusion=1, drift=lambda t, x: x**3, terminal=lambda x: x[:, 0])
    with pytest.raises(ats.InputError, match="Paths of this drift"):
        run_pilot(Operator(equation), 0)
