"""The losses that a network can be trained on."""

from ats_ray._losses.base import Loss
from ats_ray._losses.dflm import Dflm
from ats_ray._losses.fbstd import Fbstd
from ats_ray._losses.pinn import Paired, Pinn

LOSSES: dict[str, type[Loss]] = {"paired": Paired, "pinn": Pinn, "dflm": Dflm, "fbstd1": Fbstd, "fbstd2": Fbstd}
