"""What the columns of a point mean."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

Rows = TypeVar("Rows", bound=Any)  # a numpy array or a tensor


@dataclass(frozen=True)
class Layout:
    """A point is a row: t if there is a time, then x1…xd, then the parameters.

    Inside the package, time always runs towards known values at the horizon. An equation that the user states
    `forwards`, from initial values, is reversed wherever rows pass to or from the user.
    """

    axes: int  # d
    horizon: float | None = None
    forwards: bool = False
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def timed(self) -> bool:
        return self.horizon is not None

    @property
    def names(self) -> list[str]:
        return [*["t"] * self.timed, *(f"x{axis + 1}" for axis in range(self.axes)), *self.parameters]

    @property
    def state(self) -> slice:
        """The columns of the user's x."""
        return slice(int(self.timed), self.timed + self.axes)

    def flip_time(self, t: Rows) -> Rows:
        """The user's time from ours, or ours from the user's."""
        return -t + self.horizon if self.forwards else t

    def flip(self, rows: Rows) -> Rows:
        """The same for whole rows."""
        if not self.forwards:
            return rows
        flipped = rows * 1
        flipped[..., 0] = self.flip_time(rows[..., 0])
        return flipped
