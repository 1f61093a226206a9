"""A call on the greater of two assets that may be exercised on nine dates. Saves bermudan.png."""

import matplotlib.pyplot as plt
import numpy as np

import ats_ray as ats

call = ats.Parabolic(
    x0=ats.Box([70, 70], [150, 150]),
    horizon=3.0,
    drift=lambda t, x: (0.05 - 0.1) * x,
    diffusion=lambda t, x: 0.2 * x,
    source=lambda t, x, u, grad: -0.05 * u,
    terminal=lambda x: (x.amax(1) - 100).clamp(min=0),
    exercise=ats.Exercise(dates=np.arange(1, 10) / 3),
)


def main(picture="bermudan.png", **settings):
    solution = ats.solve(call, **settings)
    spots = np.linspace(70, 160, 181)
    grid = np.stack(np.meshgrid(spots, spots), -1).reshape(-1, 2)
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained", sharey=True)
    for axes, t in zip(panels, (1 / 3, 5 / 3, 8 / 3), strict=True):
        axes.pcolormesh(spots, spots, solution.should_exercise(t, grid).reshape(181, 181), cmap="Oranges", vmax=1.6)
        axes.set(title=f"exercise at t = {t:.2f}", xlabel="first asset", aspect="equal")
    panels[0].set(ylabel="second asset")
    figure.savefig(picture, dpi=110)
    return solution


if __name__ == "__main__":
    check = main().verify([100.0, 100.0])
    print(f"at 100: between {check.lower:.3f} and {check.upper:.3f}")  # a binomial tree gives 13.902
