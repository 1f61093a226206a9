"""Burgers' equation, u_t + u·u_x = (0.01/π)·u_xx, in which a sine wave steepens into a shock. Saves burgers.png."""

import math

import matplotlib.pyplot as plt
import numpy as np
import torch

import ats_ray as ats

burgers = ats.Parabolic(
    domain=ats.Box([-1], [1]),
    horizon=1.0,
    diffusion=math.sqrt(2 * 0.01 / math.pi),  # the coefficient of u_xx is σ²/2
    source=lambda t, x, u, grad: -u * grad[:, 0],
    initial=lambda x: -torch.sin(math.pi * x[:, 0]),
    boundary=ats.Dirichlet(0.0),
)


def main(picture="burgers.png", **settings):
    solution = ats.solve(burgers, **settings)
    times, x = np.linspace(0, 1, 101), np.linspace(-1, 1, 801)
    u = np.stack([solution(t, x) for t in times], 1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    figure.colorbar(left.pcolormesh(times, x, u, cmap="RdBu_r", vmin=-1, vmax=1), label="u")
    left.set(xlabel="t", ylabel="x")
    for step in (0, 25, 50, 100):
        right.plot(x, u[:, step], label=f"t = {times[step]:g}")
    right.set(xlabel="x", ylabel="u")
    right.legend()
    figure.savefig(picture, dpi=110)
    return solution


if __name__ == "__main__":
    print("estimated error:", main().estimated_error)
