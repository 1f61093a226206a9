"""A call that is knocked out when the price falls to 95, and then pays a rebate of 3. Saves barrier.png."""

import math

import matplotlib.pyplot as plt
import numpy as np

import ats_ray as ats

call = ats.Parabolic(
    x0=ats.Box([95], [125]),  # every spot in this range, from one solve
    domain=ats.Box([95], [math.inf]),
    boundary=ats.Dirichlet(3.0),
    horizon=0.5,
    drift=lambda t, x: (0.08 - 0.04) * x,
    diffusion=lambda t, x: 0.25 * x,
    source=lambda t, x, u, grad: -0.08 * u,
    terminal=lambda x: (x[:, 0] - 100).clamp(min=0),
)


def main(picture="barrier.png", **settings):
    solution = ats.solve(call, **settings)
    spots = np.linspace(95, 125, 301)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for t in (0, 0.4, 0.48):
        left.plot(spots, solution(t, spots), label=f"t = {t:g}")
        right.plot(spots, solution.gradient(t, spots))
    left.set(xlabel="spot", ylabel="price")
    right.set(xlabel="spot", ylabel="delta")
    left.legend()
    figure.savefig(picture, dpi=110)
    return solution


if __name__ == "__main__":
    check = main().verify([100.0])
    print(f"at 100: {check.value:.4f}, corrected to {check.corrected} ± {check.half_width}")  # the formula gives 6.7924
