"""Equations solved with the learner and the shard on another device: `python devices.py DEVICE` prints what differs.

The device `far` stands in for a GPU. Its data lie on the CPU, but as CUDA does, it refuses to mix its tensors with
others or to give them to numpy. A backend cannot be removed again, so this runs as a process of its own.
"""

import sys
import traceback
import warnings
from contextlib import ExitStack

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

import ats_ray as ats
from ats_ray._planning.plan import Plan
from ats_ray._training import worker_group

aten = torch.ops.aten
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class FarTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, data):
        layout = {"strides": data.stride(), "storage_offset": data.storage_offset(), "dtype": data.dtype}
        tensor = cls._make_wrapper_subclass(cls, data.shape, device="far:0", **layout)
        tensor.held = data
        return tensor

    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return FarTensor(parts["held"])

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return dispatch(operation, arguments, options or {})

    def numpy(self):
        raise TypeError("can't convert far:0 device type tensor to numpy")

    def tolist(self):
        return self.held.tolist()


def is_far(device):
    return device is not None and torch.device(device).type == "far"


def dispatch(operation, arguments, options):
    tensors = [each for each in tree_leaves((arguments, options)) if isinstance(each, torch.Tensor)]
    given_far, asked = any(isinstance(each, FarTensor) for each in tensors), options.get("device")
    if not (given_far or is_far(asked)):
        return operation(*arguments, **options)
    # Indices may stay on the CPU, and so may single numbers.
    operands = arguments[:3:2] if operation.overloadpacket in INDEXING else tensors
    mixed = given_far and any(each.ndim and not isinstance(each, FarTensor) for each in operands)
    if mixed and operation is not aten.copy_.default:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} found far:0 and cpu")
    near, near_options = tree_map_only(FarTensor, lambda tensor: tensor.held, (arguments, options))
    result = operation(*near, **near_options | ({} if asked is None else {"device": torch.device("cpu")}))
    if operation._schema.is_mutable and result is near[0] and torch.Tag.inplace_view not in operation.tags:
        return arguments[0]
    if asked is not None and not is_far(asked):
        return result
    result = tree_map_only(torch.Tensor, FarTensor, result)
    aliases = given_far and (operation.is_view or operation._schema.is_mutable)
    return return_and_correct_aliasing(operation, arguments, options, result) if aliases else result


class Kernels(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        return dispatch(operation, arguments, options or {})


class Uploads(TorchFunctionMode):
    """Tensors made from Python's own data never reach the dispatcher."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function is torch.Tensor.new_tensor and isinstance(arguments[0], FarTensor):
            return torch.tensor(arguments[1], dtype=options.get("dtype", arguments[0].dtype)).to("far")
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(arguments[0], FarTensor):
            index = arguments[1] if isinstance(arguments[1], tuple) else (arguments[1],)
            index = tuple(torch.tensor(each, dtype=torch.long) if isinstance(each, list) else each for each in index)
            arguments = arguments[0], index, *arguments[2:]
        from_data = function in (torch.tensor, torch.as_tensor) and not isinstance(arguments[0], torch.Tensor)
        if from_data and is_far(options.get("device")):
            return function(*arguments, **options | {"device": "cpu"}).to("far")
        return function(*arguments, **options)


class Diamond(ats.Domain):
    bounds = ([-1.0, -1.0], [1.0, 1.0])

    def contains(self, x):
        return x.abs() @ torch.ones(2, dtype=x.dtype) <= 1


MATRIX = torch.tensor([[0.1, 0.2], [0.0, -0.1]])
CAPTURING = {"x0": [0.0, 1.0], "horizon": 1.0, "diffusion": 1.0, "drift": lambda t, x: x @ MATRIX.T}
CASES = {
    "a matrix and numpy": (
        ats.Parabolic(**CAPTURING, terminal=lambda x: np.cos(x.detach().numpy()).sum(1)),
        {"width": 8},
    ),
    "gauss-newton": (ats.Parabolic(**CAPTURING, terminal=lambda x: (x @ MATRIX).cos().sum(1)), {}),
    "a domain of one's own": (
        ats.Elliptic(
            domain=Diamond(), diffusion=1.0, source=lambda x, u, grad: torch.ones(len(x)), boundary=ats.Dirichlet(0.0)
        ),
        {"width": 8},
    ),
    "exercise and a barrier": (ats.problem("basket", dim=2, exercise=3, upper_barrier=150), {}),
    "transport": (
        ats.Parabolic(
            domain=ats.Box([0], [2 * np.pi]),
            horizon=1,
            diffusion=0.1,
            drift=[9.0],
            initial=lambda x: x[:, 0].sin().exp(),
            boundary=ats.Periodic(0),
        ),
        {},
    ),
    "gauss-newton in a box": (ats.problem("poisson", dim=2), {}),
}


def losses(equation, settings):
    settings = settings | ({"round_steps": 2} if "width" in settings else {})
    solution = ats.solve(equation, shards=0, steps=4, points=64, verify=False, **settings)
    return solution.history["interior_loss"].to_pylist()


def main(device):
    warnings.simplefilter("ignore")
    if device == "far":  # before autograd counts the devices
        torch.utils.backend_registration._setup_privateuseone_for_python_backend("far")
    expected = {name: losses(equation, settings | {"device": "cpu"}) for name, (equation, settings) in CASES.items()}
    worker_group.local_device = lambda _: device
    Plan.shard.__defaults__ = (device,)
    with ExitStack() as stack:
        if device == "far":
            torch.autograd.set_multithreading_enabled(False)
            stack.enter_context(Uploads())
            stack.enter_context(Kernels())
        for name, case in CASES.items():
            try:
                np.testing.assert_allclose(losses(*case), expected[name], rtol=1e-2)
            except Exception:
                print(name, traceback.format_exc())


if __name__ == "__main__":
    main(sys.argv[1])
