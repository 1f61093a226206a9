"""Steady heat in a plate with a cut corner, two hot pipes and edges that lose heat. Saves plate_with_holes.png."""

import math

import matplotlib.pyplot as plt
import torch

import ats_ray as ats

outline = ats.Polygon([(0, 0), (3, 0), (3, 1), (2, 2), (0, 2)])
pipes = ats.Ball([0.8, 1.2], 0.3) | ats.Ball([2.0, 0.7], 0.2)

plate = ats.Elliptic(
    domain=outline - pipes,
    diffusion=math.sqrt(2),  # so that the equation is Δu = 0
    boundary=[
        ats.Dirichlet(1.0, where=pipes.contains),
        ats.Neumann(0.0, where=lambda x: x[:, 0] == 0),  # insulated
        ats.Robin(2.0, 0.0),  # ∇u·n = −2u
    ],
)


def main(picture="plate_with_holes.png", **settings):
    solution = ats.solve(plate, **settings)
    across, up = torch.linspace(0, 3, 451), torch.linspace(0, 2, 301)
    x = torch.cartesian_prod(across, up)
    u = solution(x).masked_fill(~plate.domain.contains(x), math.nan)
    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    figure.colorbar(axes.contourf(across, up, u.view(451, 301).T, 20, cmap="inferno"), label="u")
    axes.set(xlabel="x1", ylabel="x2", aspect="equal")
    figure.savefig(picture, dpi=110)
    return solution


if __name__ == "__main__":
    print("estimated error:", main().estimated_error)
