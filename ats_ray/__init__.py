"""High-dimensional PDEs with neural networks and adaptive trajectories sampling, on Ray.

The names below are the whole public surface. Each is imported on first use, so `ats-ray --help` loads no torch.
A new one takes a line in `_MODULES`, and a line above it for editors and type checkers.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ats_ray._api.sampler import Sampler as Sampler
    from ats_ray._api.sampler import attach as attach
    from ats_ray._api.solution import Solution as Solution
    from ats_ray._api.solution import load as load
    from ats_ray._api.solve import resume as resume
    from ats_ray._api.solve import solve as solve
    from ats_ray._base.errors import AccuracyWarning as AccuracyWarning
    from ats_ray._base.errors import InputError as InputError
    from ats_ray._base.errors import RunError as RunError
    from ats_ray._checks.result import Verification as Verification
    from ats_ray._equations.definitions import Dirichlet as Dirichlet
    from ats_ray._equations.definitions import Elliptic as Elliptic
    from ats_ray._equations.definitions import Exercise as Exercise
    from ats_ray._equations.definitions import Neumann as Neumann
    from ats_ray._equations.definitions import Parabolic as Parabolic
    from ats_ray._equations.definitions import Periodic as Periodic
    from ats_ray._equations.definitions import Robin as Robin
    from ats_ray._equations.domains import Ball as Ball
    from ats_ray._equations.domains import Box as Box
    from ats_ray._equations.domains import Domain as Domain
    from ats_ray._equations.domains import Polygon as Polygon
    from ats_ray._equations.domains import Sector as Sector
    from ats_ray._problems import problem as problem
    from ats_ray._service.client import connect as connect

_MODULES = {
    "Sampler": "_api.sampler",
    "attach": "_api.sampler",
    "Solution": "_api.solution",
    "load": "_api.solution",
    "resume": "_api.solve",
    "solve": "_api.solve",
    "AccuracyWarning": "_base.errors",
    "InputError": "_base.errors",
    "RunError": "_base.errors",
    "Verification": "_checks.result",
    "Dirichlet": "_equations.definitions",
    "Elliptic": "_equations.definitions",
    "Exercise": "_equations.definitions",
    "Neumann": "_equations.definitions",
    "Parabolic": "_equations.definitions",
    "Periodic": "_equations.definitions",
    "Robin": "_equations.definitions",
    "Ball": "_equations.domains",
    "Box": "_equations.domains",
    "Domain": "_equations.domains",
    "Polygon": "_equations.domains",
    "Sector": "_equations.domains",
    "problem": "_problems",
    "connect": "_service.client",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
