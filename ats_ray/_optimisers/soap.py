"""SOAP (Vyas et al., arXiv 2409.11321): Adam in the eigenbasis of Shampoo's preconditioner.

Written here because equal layers are stacked and stepped in one batched product, which the libraries do not do.
With `largest_side=0` nothing is rotated, and it is plain Adam.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

_REFRESH_STEPS = 12


class Soap:
    def __init__(self, parameters: Iterable[Tensor], betas: tuple[float, float], largest_side: int, eps: float) -> None:
        self.parameters = list(parameters)
        self._betas, self._eps = betas, eps
        self.states = [_initial_state(_stacked(parameter.data), largest_side) for parameter in self.parameters]

    def step(self, gradients: Sequence[Tensor], count: int, learning_rate: float) -> None:
        """Take step number `count`, which starts at 1."""
        first, second = self._betas
        debias = (1 - second**count) ** 0.5
        for parameter, gradient, state in zip(self.parameters, gradients, self.states, strict=True):
            if (count % _REFRESH_STEPS == 0 or 1 < count <= 5) and ("left" in state or "right" in state):
                _refresh(state)
            rotated = _rotate(_stacked(gradient), state, back=False)
            if "left" in state:
                state["left_moment"].baddbmm_(rotated, rotated.mT, beta=second, alpha=1 - second)
            if "right" in state:
                state["right_moment"].baddbmm_(rotated.mT, rotated, beta=second, alpha=1 - second)
            state["mean"].lerp_(rotated, 1 - first)
            state["square"].mul_(second).addcmul_(rotated, rotated, value=1 - second)
            update = _rotate(state["mean"] / state["square"].sqrt().add_(self._eps * debias), state, back=True)
            parameter.data.add_(update.view_as(parameter), alpha=-learning_rate * debias / (1 - first**count))


def _stacked(tensor: Tensor) -> Tensor:
    return tensor if tensor.ndim == 3 else tensor.reshape(1, len(tensor) if tensor.ndim else 1, -1)


def _initial_state(stack: Tensor, largest_side: int) -> dict[str, Tensor]:
    state = {"mean": torch.zeros_like(stack), "square": torch.zeros_like(stack)}
    for side, size in zip(("left", "right"), stack.shape[1:], strict=True):
        if 1 < size <= largest_side:
            state[side] = torch.eye(size, dtype=stack.dtype, device=stack.device).repeat(len(stack), 1, 1)
            state[f"{side}_moment"] = torch.zeros_like(state[side])
    return state


def _rotate(stack: Tensor, state: dict[str, Tensor], back: bool) -> Tensor:
    if "left" in state:
        stack = torch.bmm(state["left"] if back else state["left"].mT, stack)
    if "right" in state:
        stack = torch.bmm(stack, state["right"].mT if back else state["right"])
    return stack


def _refresh(state: dict[str, Tensor]) -> None:
    """One power iteration on each basis. Moments are kept in the basis, where float32 resolves their small axes."""
    for side, axis in (("left", 1), ("right", 2)):
        if side in state:
            moment = state[f"{side}_moment"]
            values = moment.diagonal(dim1=1, dim2=2)
            order = values.argsort(dim=1, descending=True, stable=True)
            # The shift keeps the basis where it is along axes that no gradient has touched.
            scaled = moment.double() / (values.amax(1)[:, None, None] + 1e-30)
            scaled.diagonal(dim1=1, dim2=2).add_(1e-14)
            turn = torch.linalg.qr(scaled.gather(2, order[:, None].expand_as(scaled))).Q.float()
            state[side], state[f"{side}_moment"] = state[side] @ turn, turn.mT @ moment @ turn
            state["mean"] = _rotate(state["mean"], {side: turn}, back=False)
            state["square"] = state["square"].gather(axis, order.unsqueeze(3 - axis).expand_as(state["square"]))
    # A turn can bring a large mean onto an axis whose square is still tiny, which would make a huge step.
    state["square"] = torch.maximum(state["square"], state["mean"].square())
