"""Everything that a shard or a learner is built from. It travels to actors, and holds no exact solution."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import nn

from ats_ray._base import work
from ats_ray._base.noise import Noise, Stream
from ats_ray._base.settings import Options, Settings
from ats_ray._equations.definitions import Equation
from ats_ray._equations.operator import Operator
from ats_ray._losses.base import Units
from ats_ray._losses.least_squares import RowSize, has_boundary_rows
from ats_ray._networks.ansatz import Ansatz
from ats_ray._networks.base import Network
from ats_ray._planning.ansatz_design import is_affordable
from ats_ray._planning.network_design import design_network
from ats_ray._planning.pilot import Pilot, Scales, run_pilot
from ats_ray._planning.recipes import resolve
from ats_ray._planning.sampling_design import build_scheme
from ats_ray._sampling.climb import Deep
from ats_ray._sampling.parts import Scheme
from ats_ray._sampling.ranked import Ranked
from ats_ray._sampling.shard import Shard
from ats_ray._sampling.tilted import TiltedPaths

_CLIMBED_AXES, _LOCAL = 4, 0.1  # with more axes, walkers climb only if the source lies in this share of the domain
_FEW_WALKERS = 16_384  # whose scores are themselves a small summary
_MARCHING = 3  # times the default budget
_DEAREST_SCORE = 100e-6  # seconds


@dataclass(frozen=True)
class Plan:
    operator: Operator
    settings: Settings
    scales: Scales
    network: Network
    scheme: Scheme

    @property
    def units(self) -> Units:
        scales = self.scales
        return Units(scales.size, scales.duration, math.hypot(*scales.spread) / math.sqrt(len(scales.spread)))

    def shard(self, device: str = "cpu") -> Shard:
        return Shard(self.scheme, copy.deepcopy(self.network).requires_grad_(False), device)


def make_plan(equation: Equation, options: Options, module: nn.Module | None = None) -> Plan:
    """The plan of a new run."""
    operator = Operator(equation)
    pilot = run_pilot(operator, options.seed or 0)
    settings = resolve(options, operator, pilot.scales, None if module is None else "user")
    if settings.network == "ansatz" and not is_affordable(operator, pilot):
        settings = resolve(options, operator, pilot.scales, "perceptron")
    network = design_network(operator, settings, pilot, module, may_widen=options.width is None)
    settings = settings.model_copy(update={"width": network.describe().get("width", settings.width)})
    if isinstance(network, Ansatz) and not options.given().keys() & {"sampler", "indicator", "selection", "candidates"}:
        settings = _affordable_sampler(operator, settings, network, pilot)
    if isinstance(network, Ansatz) and network.reach < 1 and settings.may_end_early and options.tolerance is None:
        settings = settings.model_copy(update={"steps": (settings.steps or 0) * _MARCHING})
    network(pilot.points[:7])  # a user's module that answers in the wrong shape is refused here
    return assemble(operator, settings, pilot, network)


def _affordable_sampler(operator: Operator, settings: Settings, network: Ansatz, pilot: Pilot) -> Settings:
    """Where a residual is dear, it is better spent on training than on scoring candidates."""
    cost = work.measure(lambda n: RowSize(operator)(pilot.points, pilot.points[:n], network, Noise(0, Stream.PILOT)))
    plain = {"sampler": "plain", "indicator": None, "selection": None, "candidates": 1}
    return settings if cost.point < _DEAREST_SCORE else settings.model_copy(update=plain)


def _is_local(operator: Operator, pilot: Pilot) -> bool:
    source = operator.source(pilot.points, torch.full_like(pilot.points[:, 0], pilot.scales.level), None).double()
    return pilot.peaks is not None or bool(source.abs().mean() ** 2 < _LOCAL * source.square().mean())


def assemble(operator: Operator, settings: Settings, pilot: Pilot, network: Network) -> Plan:
    scheme = build_scheme(operator, settings, pilot.scales, None if pilot.peaks is None else pilot.peaks.summits)
    if settings.selection == "proportional" and settings.candidates > 1 and scheme.points > _FEW_WALKERS:
        scheme = replace(scheme, selection=Ranked())
    if isinstance(network, Ansatz):
        if settings.indicator == "indp":
            scheme = replace(scheme, indicator=RowSize(operator))
        if network.shape.rare and settings.sampler == "ats":
            scheme = replace(scheme, process=TiltedPaths(operator.stepper, torch.tensor(pilot.scales.spread)))
        many = not operator.region.follows_paths and operator.layout.axes > _CLIMBED_AXES
        if many and (settings.sampler == "plain" or (settings.sampler == "ats" and not _is_local(operator, pilot))):
            scheme = replace(scheme, process=Deep(operator.region.cover, operator.layout.state))
        if not has_boundary_rows(operator, network):
            scheme = replace(scheme, boundary_points=0)
    return Plan(operator, settings, pilot.scales, network, scheme)
