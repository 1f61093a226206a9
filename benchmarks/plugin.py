"""DeepXDE's and PINA's own examples with one line added: our callback, RAD or plain resampling.

Every run of an example has the same points to start with, network, optimiser and count of steps.
"""

import argparse
import logging
import warnings

import numpy as np
import torch
from common import Results, median, print_table
from pina import LabelTensor
from plugin_examples import DEEPXDE, PINA, dde

from ats_ray._base.torch_state import use_one_thread
from ats_ray.integrations import deepxde as for_deepxde
from ats_ray.integrations import pina as for_pina

PERIOD, POOL = 100, 10  # of the baselines: steps between draws, as DeepXDE has it, and RAD's candidates for each point


def draw(scores, count, rng):
    """Wu et al. 2023, with k = c = 1: in proportion to |residual|/mean + 1."""
    density = scores.astype(np.float64) / scores.mean() + 1
    return rng.choice(len(scores), count, replace=False, p=density / density.sum())


class RedrawInDeepXDE(dde.callbacks.Callback):
    """All interior points anew: uniform ones from a pool of 1, and by RAD from a larger one."""

    def __init__(self, pool, seed):
        super().__init__()
        self.pool, self.rng, self.last = pool, np.random.default_rng(seed), 0

    def on_epoch_end(self):
        data, step = self.model.data, self.model.train_state.step
        if step - self.last >= PERIOD:
            self.last, x = step, data.geom.random_points(self.pool * data.num_domain, "pseudo")
            found = self.model.predict(x, operator=data.pde)
            scores = np.linalg.norm(np.hstack(found) if isinstance(found, list) else found, axis=1)
            chosen = x[draw(scores, data.num_domain, self.rng)]
            data.replace_with_anchors(np.vstack([data.train_x_all[: -data.num_domain], chosen]))


class RedrawInPina(for_pina.AdaptiveTrajectories):
    """The same. It borrows our way of passing points to the loaders, since PINA's own never reaches the loss."""

    def __init__(self, pool, seed):
        super().__init__(PERIOD)
        self.pool, self.rng = pool, np.random.default_rng(seed)

    def sample(self, current_points, condition_name, solver):
        labels, problem = current_points.labels, solver.problem
        domain = problem.domains[problem.conditions[condition_name].domain]
        x = domain.sample(self.pool * len(current_points)).extract(labels).tensor.numpy()
        scores = np.linalg.norm(for_pina._residuals(solver, condition_name, labels, x), axis=1)
        return LabelTensor(torch.from_numpy(x[draw(scores, len(current_points), self.rng)]), labels)


SAMPLERS = ("ours", "none", "RAD", "resampling")


def measure(example, sampler, seed, share):
    ours, redraw = (for_pina, RedrawInPina) if example in PINA else (for_deepxde, RedrawInDeepXDE)
    train = (DEEPXDE | PINA)[example]
    if sampler != "ours":
        return train(seed, [] if sampler == "none" else [redraw(POOL if sampler == "RAD" else 1, seed)], share)
    errors = train(seed, [callback := ours.AdaptiveTrajectories(seed=seed)], share)
    refiners = callback._refiners.values() if example in PINA else [callback._refiner]
    return errors | {"moves": sum(refiner._cover.tally.moves for refiner in refiners)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=[*DEEPXDE, *PINA], help=" ".join([*DEEPXDE, *PINA]))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--share", type=float, default=1.0, help="of each example's own steps")
    flags, results, lines = parser.parse_args(), Results("plugin"), []
    use_one_thread()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for seed in range(flags.seeds):
        for example in flags.examples:
            for sampler in flags.samplers:
                key = {"example": example, "sampler": sampler, "seed": seed, "share": flags.share}
                unmoved = results.where(**key | {"sampler": "ours", "moves": 0})  # the same run, bit for bit
                if not results.where(**key):
                    results.add(**(unmoved[0] | key if unmoved and sampler == "none" else key | measure(**key)))
    for example in flags.examples:
        errors = [median(results.where(example=example, sampler=each, share=flags.share), "error") for each in SAMPLERS]
        lines.append([example, *(f"{error:.1e}" for error in errors), f"{errors[1] / errors[0]:.1f}"])
    print_table(["median relative error", *SAMPLERS, "none ÷ ours"], lines)


if __name__ == "__main__":
    main()
