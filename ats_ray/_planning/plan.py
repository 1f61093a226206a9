"""Everything that a shard or a learner is built from. It travels to actors, and holds no exact solution."""

import copy
from dataclasses import dataclass

from torch import nn

from ats_ray._base.settings import Options, Settings
from ats_ray._equations.definitions import Equation
from ats_ray._equations.operator import Operator
from ats_ray._networks.base import Network
from ats_ray._planning.network_design import design_network
from ats_ray._planning.pilot import Pilot, Scales, run_pilot
from ats_ray._planning.recipes import resolve
from ats_ray._planning.sampling_design import build_scheme
from ats_ray._sampling.parts import Scheme
from ats_ray._sampling.shard import Shard


@dataclass(frozen=True)
class Plan:
    operator: Operator
    settings: Settings
    scales: Scales
    network: Network
    scheme: Scheme

    def shard(self, device: str = "cpu") -> Shard:
        return Shard(self.scheme, copy.deepcopy(self.network).requires_grad_(False), device)


def make_plan(equation: Equation, options: Options, module: nn.Module | None = None) -> Plan:
    """The plan of a new run."""
    operator = Operator(equation)
    pilot = run_pilot(operator, options.seed or 0)
    settings = resolve(options, operator, pilot.scales, own_network=module is not None)
    network = design_network(operator, settings, pilot, module, may_widen=options.width is None)
    settings = settings.model_copy(update={"width": network.describe().get("width", settings.width)})
    network(pilot.points[:7])  # a user's module that answers in the wrong shape is refused here
    return assemble(operator, settings, pilot, network)


def assemble(operator: Operator, settings: Settings, pilot: Pilot, network: Network) -> Plan:
    scheme = build_scheme(operator, settings, pilot.scales, None if pilot.peaks is None else pilot.peaks.summits)
    return Plan(operator, settings, pilot.scales, network, scheme)
