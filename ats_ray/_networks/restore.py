"""A network's description, and building it again from that and its tensors."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ats_ray._base.noise import Noise, Stream
from ats_ray._base.values import under
from ats_ray._equations.operator import Operator
from ats_ray._networks.ansatz import Ansatz
from ats_ray._networks.base import Network, UserNetwork
from ats_ray._networks.features import Features
from ats_ray._networks.perceptron import Perceptron
from ats_ray._networks.resnet import ResNet
from ats_ray._networks.summaries import SUMMARIES, TerminalValue


def describe_network(network: Network) -> dict[str, Any]:
    second = network.gradient_network
    return network.describe() | ({"gradient_network": second.describe()} if isinstance(second, Network) else {})


def restore_network(
    description: dict[str, Any],
    tensors: dict[str, Tensor],
    operator: Callable[[], Operator],
    module: Callable[[], nn.Module],
) -> Network:
    """`operator` and `module` run the user's stored code, so they are called only for a network that needs them."""
    noise, shape = Noise(0, Stream.WEIGHTS), dict(description)
    kind, second = shape.pop("kind"), shape.pop("gradient_network", None)
    network: Network
    if kind == "user":
        network = UserNetwork(module().cpu().eval())
    elif kind == "ansatz":
        network = Ansatz.restore(shape, tensors)
    elif kind == "resnet":
        network = ResNet(**shape, noise=noise)
    else:
        summaries = [
            SUMMARIES[name](**under(tensors, f"features.summaries.{index}."))
            for index, name in enumerate(shape.pop("summaries"))
        ]
        for summary in summaries:
            if isinstance(summary, TerminalValue):
                summary.function = operator().terminal
        features = Features(shape.pop("horizon"), summaries, tensors["features.shift"], tensors["features.gain"])
        network = Perceptron(features, **shape, noise=noise)
    if second is not None:
        network.gradient_network = restore_network(second, under(tensors, "gradient_network."), operator, module)
    network.load_state_dict(tensors)
    return network
