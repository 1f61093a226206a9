"""High-dimensional PDEs with neural networks and adaptive trajectories sampling, on Ray.

The names below are the whole public surface. Each is imported on first use, so `ats-ray --help` loads no torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ats_ray._api.sampler import Sampler, attach
    from ats_ray._api.solution import Solution, load
    from ats_ray._api.solve import resume, solve
    from ats_ray._base.errors import AccuracyWarning, InputError, RunError
    from ats_ray._checks.result import Verification
    from ats_ray._equations.definitions import Dirichlet, Elliptic, Neumann, Parabolic
    from ats_ray._equations.domains import Ball, Box, Domain, Sector
    from ats_ray._problems import problem
    from ats_ray._service.client import connect

__all__ = [
    "AccuracyWarning",
    "Ball",
    "Box",
    "Dirichlet",
    "Domain",
    "Elliptic",
    "InputError",
    "Neumann",
    "Parabolic",
    "RunError",
    "Sampler",
    "Sector",
    "Solution",
    "Verification",
    "attach",
    "connect",
    "load",
    "problem",
    "resume",
    "solve",
]

_HOMES = {
    "_equations.definitions": ("Dirichlet", "Elliptic", "Neumann", "Parabolic"),
    "_equations.domains": ("Ball", "Box", "Domain", "Sector"),
    "_base.errors": ("AccuracyWarning", "InputError", "RunError"),
    "_problems": ("problem",),
    "_api.sampler": ("Sampler", "attach"),
    "_service.client": ("connect",),
    "_api.solution": ("Solution", "load"),
    "_api.solve": ("resume", "solve"),
    "_checks.result": ("Verification",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
