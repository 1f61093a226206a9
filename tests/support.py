"""Equations and builders that several test files share."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import torch
from manufactured import neumann_sides as neumann_sides
from manufactured import nonlinear_drift

import ats_ray as ats
from ats_ray._base.settings import Options
from ats_ray._planning.plan import make_plan

ROOT = Path(__file__).parent.parent
manufactured = nonlinear_drift


def plan_for(equation, module=None, **options):
    return make_plan(equation, Options(**{"recipe": "soap"} | options), module)


def perturbed(network, size=0.1):
    """The network with noise on every weight: ours starts flat, which would hide most mistakes."""
    generator = torch.Generator().manual_seed(1)
    for parameter in network.parameters():
        parameter.data += size * torch.randn(parameter.shape, generator=generator)
    return network


def true_residual(operator, function, points):
    """The residual by autograd's full Hessian, still differentiable."""
    points = points.detach().requires_grad_()
    u = function(points)
    gradient = torch.autograd.grad(u.sum(), points, create_graph=True)[0]
    grad = operator.space(gradient)
    rows = [torch.autograd.grad(grad[:, i].sum(), points, create_graph=True)[0] for i in range(operator.dim)]
    hessian, fixed = operator.space(torch.stack(rows, 1)), points.detach()
    columns = operator.diffusion(fixed).columns(len(points))
    total = torch.einsum("kni,nij,knj->n", columns, hessian, columns) / 2 + operator.source(fixed, u, grad)
    if (drift := operator.drift(fixed, u)) is not None:
        total = total + (drift * grad).sum(-1)
    return total + gradient[:, 0] if operator.timed else total


def priced(terminal, dim=5, **changes):
    """An option on correlated assets of unequal volatility."""
    volatility = torch.linspace(0.15, 0.3, dim)
    parts = {
        "x0": [100.0] * dim,
        "horizon": 1.0,
        "drift": lambda t, x: 0.05 * x,
        "diffusion": lambda t, x: volatility.to(x) * x,
        "correlation": 0.3,
        "source": lambda t, x, u, grad: -0.05 * u,
        "terminal": terminal,
    }
    return ats.Parabolic(**parts | changes)


def each(processes, ask):
    """The answers of those that are still there: Ray starts short-lived processes too."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            yield process, ask(process)


def cli(*arguments, **options):
    command = [sys.executable, "-m", "ats_ray", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
