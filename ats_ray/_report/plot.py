"""The figure that `Solution.plot` returns."""

import io
import sys

from matplotlib.figure import Figure

from ats_ray._base.errors import InputError
from ats_ray._base.torch_state import own_process_state
from ats_ray._report.drawing import HALF, house_style
from ats_ray._report.fit import fit_panels
from ats_ray._report.runs import Run


class _SelfShowing(Figure):
    """Without pyplot, a notebook would show only a figure's name."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot(run: Run) -> Figure:
    """One figure with the report's charts of the fit."""
    if not run.trained:
        raise InputError("This run has no trained weights yet, so there is nothing to plot; resume it.")
    # A script that has pyplot will call its `show`. In a notebook, pyplot would show the figure a second time.
    pyplot = None if "ipykernel" in sys.modules else sys.modules.get("matplotlib.pyplot")
    with own_process_state():
        panels = fit_panels(run)
        figure: Figure = (pyplot.figure if pyplot else _SelfShowing)(
            figsize=(HALF * len(panels), 3.4), layout="constrained", dpi=100
        )
        with house_style():
            for panel, part in zip(panels, figure.subfigures(1, len(panels), squeeze=False)[0], strict=True):
                part.suptitle(panel(part)[0])
    return figure
