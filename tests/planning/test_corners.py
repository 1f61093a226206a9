import math

import pytest
import torch

import ats_ray as ats
from ats_ray._base.settings import Options
from ats_ray._base.torch_state import own_process_state
from ats_ray._planning import geometry
from ats_ray._planning.plan import make_plan

SQUARE, ZERO = ats.Box([0, 0], [1, 1]), ats.Dirichlet(0.0)
PENTAGON = ats.Polygon([(math.cos(0.4 * math.pi * k), math.sin(0.4 * math.pi * k)) for k in range(5)])


def load(x, u, grad):
    return torch.ones_like(u)


def mode(x, u, grad):
    return torch.sin(math.pi * x).prod(1)


@pytest.mark.parametrize(
    ("terms", "powers"),
    [
        ({}, [2] * 4),
        ({"domain": PENTAGON}, [5 / 3] * 5),
        ({"correlation": 0.25}, [math.pi / math.acos(rho) for rho in (-0.25, -0.25, 0.25, 0.25)]),
        ({"source": mode}, []),
        ({"domain": ats.Ball([0, 0], 1)}, []),
        ({"boundary": ats.Neumann(0.0), "source": lambda x, u, grad: 1 - u}, []),
    ],
)
def test_a_corner_has_the_power_of_its_angle_where_noise_is_even(terms, powers, monkeypatch):
    found, real = [], geometry.weak_corners
    monkeypatch.setattr(geometry, "weak_corners", lambda *given: found.append(real(*given)) or found[-1])
    with own_process_state():
        make_plan(
            ats.Elliptic(**{"domain": SQUARE, "diffusion": 1.0, "source": load, "boundary": ZERO} | terms), Options()
        )
    assert (sorted(found[0][2].tolist()) if found[0] else []) == pytest.approx(powers, abs=0.01)


def test_corners_do_not_hold_back_a_loaded_square():
    square = ats.Elliptic(domain=SQUARE, diffusion=2**0.5, source=load, boundary=ZERO)
    solution = ats.solve(square, steps=150, shards=0, verify=False)
    series = sum((-1) ** k / ((2 * k + 1) ** 3 * math.cosh((k + 0.5) * math.pi)) for k in range(20))
    assert float(solution([[0.5, 0.5]])[0]) == pytest.approx(1 / 8 - 4 * series / math.pi**3, rel=3e-5)
