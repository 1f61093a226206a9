"""What a check finds."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Verification:
    """The network's value, a corrected one, and a 95% interval: `corrected ± half_width`.

    Each is a float for one point, and an array for several. Where no interval can be had, `corrected` and
    `half_width` are None. `uncovered` says, in a sentence or two, what the interval does not account for.
    `residuals` has the root mean square and the largest miss of the equation and of its data, on fresh points.
    `estimated_error` is the relative L2 error over the trained region, or None with the reason in `uncovered`.
    """

    value: Any
    corrected: Any
    half_width: Any
    uncovered: str | None
    points: Any
    paths: int
    residuals: dict[str, float]
    estimated_error: float | None = None

    @property
    def lower(self) -> Any:
        """The interval's lower end. With early exercise, it comes from following the network's rule."""
        return None if self.corrected is None else self.corrected - self.half_width

    @property
    def upper(self) -> Any:
        """The interval's upper end. With early exercise, it comes from the dual."""
        return None if self.corrected is None else self.corrected + self.half_width

    def as_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, as `ats-ray verify --json` prints them."""
        figures = asdict(self) | {"lower": self.lower, "upper": self.upper}
        return {name: each.tolist() if isinstance(each, np.ndarray) else each for name, each in figures.items()}
