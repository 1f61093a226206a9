"""The choice of a run's network, from pilot points."""

import copy
import math

import torch
from torch import Tensor, nn

from ats_ray._base.noise import Noise, Stream
from ats_ray._base.settings import Settings
from ats_ray._equations.operator import Operator
from ats_ray._equations.slopes import terminal_slopes
from ats_ray._networks.base import Network, UserNetwork
from ats_ray._networks.features import Features
from ats_ray._networks.perceptron import FEW_COORDINATES, Perceptron
from ats_ray._networks.resnet import ResNet
from ats_ray._networks.summaries import Focus, Separable, SoftExtreme, Summary, TerminalValue
from ats_ray._planning.ansatz_design import design_ansatz
from ats_ray._planning.pilot import Pilot
from ats_ray._planning.terminal_fits import fit_extreme, fit_index, is_smooth

_EXACT_FIT, _USEFUL_FIT = 1 - 1e-5, 0.5
_DAMPING, _WIDEST = 100, 128
_TEMPERATURES = (0.15, 0.4, 1.0, 2.5)


def design_network(
    operator: Operator, settings: Settings, pilot: Pilot, module: nn.Module | None, may_widen: bool = False
) -> Network:
    noise = Noise(settings.seed, Stream.WEIGHTS)
    network: Network
    if module is not None:
        # Only parameters travel and train, so dropout and batch statistics must hold still.
        network = UserNetwork(copy.deepcopy(module).cpu().eval())
    elif settings.network == "ansatz":
        network = design_ansatz(operator, settings, pilot)
    elif settings.network == "perceptron":
        summaries, sufficient = _choose_summaries(operator, pilot) if settings.features else ([], False)
        features, width = _scale_features(operator, pilot, summaries, sufficient), settings.width
        summarised = sufficient or any(isinstance(summary, TerminalValue) for summary in summaries)
        if may_widen and operator.timed and not summarised:  # a first layer narrower than d is blind to some of x
            width = max(width, min(16 * math.ceil(1.25 * operator.dim / 16), _WIDEST))
        network = Perceptron(
            features, width, settings.depth, operator.dim, pilot.scales.level, pilot.scales.size, noise
        )
    else:
        network = ResNet(operator.width, settings.width, settings.depth, settings.network, noise)
    if settings.method == "fbstd2":
        activation = "sine" if settings.network == "sine" else "swish"
        network.gradient_network = ResNet(operator.width, settings.width, 2, activation, noise, operator.dim)
    return network


def _scale_features(operator: Operator, pilot: Pilot, summaries: list[Summary], sufficient: bool) -> Features:
    features = Features(operator.horizon if operator.timed else None, summaries, torch.zeros(()), torch.ones(()))
    raw, d = features.raw(pilot.points).double(), operator.dim
    shift, spread = raw.mean(0), raw.std(0)
    spread = torch.where(spread > 1e-6 * shift.abs(), spread, shift.abs().clamp(min=1))
    # Together, the coordinates weigh as much as one summary does. Where summaries give the terminal function they
    # weigh far less: their weights then learn only what is missing, and put little noise in the gradient.
    damping = math.sqrt(d) * (_DAMPING if sufficient else 1)
    shift[:d], spread[:d] = torch.tensor(pilot.scales.centre), torch.tensor(pilot.scales.spread) * damping
    return Features(features.horizon, summaries, shift, 1 / spread)


def _choose_summaries(operator: Operator, pilot: Pilot) -> tuple[list[Summary], bool]:
    """The summaries, and whether the terminal function depends on them alone."""
    centre, spread = torch.tensor(pilot.scales.centre), torch.tensor(pilot.scales.spread)
    rows = [torch.stack([torch.zeros_like(spread), spread**-2, torch.zeros_like(spread)], 1)]  # the mean square
    others, sufficient = list[Summary](), False
    if operator.timed and operator.dim > 1:
        x = operator.space(pilot.boundary)
        slopes = terminal_slopes(operator.terminal, x)
        usable = slopes.isfinite().all(1) & (slopes != 0).any(1)
        if usable.sum() >= 32:
            x, slopes = x[usable], slopes[usable]
            index, fit = _index(x, slopes, centre, spread, pilot.prices)
            if fit < _EXACT_FIT and (gain := fit_extreme(x, slopes)) is not None:
                gain = gain / (gain.abs() * spread).mean()
                offset = (gain * centre).max()
                others.append(SoftExtreme(gain=gain, offset=offset, temperatures=torch.tensor(_TEMPERATURES)))
            elif fit > _USEFUL_FIT:
                rows += [index, *_corrections(operator, pilot, index)]
            sufficient = fit > _EXACT_FIT or bool(others)
            if fit < _EXACT_FIT and _is_tame(operator, pilot):
                others.append(TerminalValue())
                others[-1].function = operator.terminal  # type: ignore[assignment]
    if not operator.timed and operator.dim > FEW_COORDINATES:
        rows += _trend(operator, pilot, centre, spread)
    if pilot.peaks is not None:
        others.append(Focus(centres=pilot.peaks.centres, gains=1 / pilot.peaks.widths))
    linear, square, logarithm = torch.stack(rows).unbind(-1)
    logarithms = {"logarithm": logarithm} if logarithm.any() else {}
    return [Separable(centre=centre, linear=linear, square=square, **logarithms), *others], sufficient


def _index(x: Tensor, slopes: Tensor, centre: Tensor, spread: Tensor, prices: bool) -> tuple[Tensor, float]:
    """Separable's (d, 3) coefficients for the index that the terminal function follows, and how well it does."""
    x, centre, spread = x.double(), centre.double(), spread.double()
    basis = torch.stack([torch.ones_like(x), 2 * (x - centre) / spread, centre / x], -1)
    units = torch.stack([1 / spread, spread**-2, centre / spread], -1)
    for used in ([0], [0, 1], [2], [0, 1, 2]) if prices else ([0], [0, 1]):
        index = torch.zeros_like(units)
        index[:, used], fit = fit_index(basis[..., used], slopes * spread)
        if fit > _EXACT_FIT:
            break
    return (index * units).float(), fit


def _trend(operator: Operator, pilot: Pilot, centre: Tensor, spread: Tensor) -> list[Tensor]:
    """The plane nearest to the Dirichlet data, if it is a good part of u. Weights on x would take long to grow it."""
    data = operator.boundary(pilot.boundary)
    kept = slice(None) if data.neumann is None else ~data.neumann
    y, values = ((pilot.boundary - centre) / spread)[kept].double(), data.target[kept].double()
    if len(y) < 4 * operator.dim:  # a plane would fit anything
        return []
    y -= y.mean(0)
    slopes = torch.linalg.lstsq(y, (values - values.mean())[:, None], driver="gelsd").solution[:, 0]
    if not (y @ slopes).var() > _USEFUL_FIT * pilot.scales.size**2:
        return []
    return [nn.functional.pad((slopes / spread).float()[:, None], (0, 2))]


def _corrections(operator: Operator, pilot: Pilot, index: Tensor) -> list[Tensor]:
    """The index again, weighted by how the coordinates differ in variance and in drift: its first change with time."""
    points = pilot.points[:1024]
    unit = operator.space(points) if pilot.prices else torch.ones(())
    paces = [operator.diffusion(points).variance() / unit**2]
    if (drift := operator.drift(points, points.new_full((len(points),), pilot.scales.level))) is not None:
        paces.append(drift / unit)
    rows = []
    for pace in (pace.expand(len(points), -1) for pace in paces):
        mean = pace.mean(0)
        if mean.std() > 0.01 * mean.abs().max() and mean.std() > pace.std(0).mean():
            rows.append(index * ((mean - mean.mean()) / mean.std())[:, None])
    return rows


def _is_tame(operator: Operator, pilot: Pilot) -> bool:
    """Whether the terminal function is smooth, and of moderate slope, at all times and not just at the horizon."""
    x = operator.space(pilot.points)
    if operator.dim < 3 or not is_smooth(operator.terminal, x[:8]) or not operator.terminal(x=x).isfinite().all():
        return False
    steepness = terminal_slopes(operator.terminal, x).norm(dim=1)
    return bool(steepness.isfinite().all() and steepness.max() < 30 * steepness.median())
