"""A caller's scores, checked on the way in."""

from typing import Any

import numpy as np

from ats_ray._base.errors import InputError
from ats_ray._base.labels import in_row_order
from ats_ray._base.values import as_array


def as_scores(values: Any, count: int) -> np.ndarray:
    scores = as_array("scores", in_row_order(values))
    if scores.shape not in ((count,), (count, 1)):
        raise InputError(f"scores has shape {scores.shape}; give one number for each of the {count} candidates.")
    if (negative := np.flatnonzero(scores < 0)).size:
        raise InputError(f"scores is negative at index {negative[0]}; give sizes, such as the residual's abs().")
    return scores.reshape(count)


def nothing_asked() -> InputError:
    return InputError("No candidates are waiting for scores; call ask before each tell.")
