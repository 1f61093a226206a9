"""The settings of a run. Keywords of `solve`, flags of `ats-ray run` and keys of a run file all come from here."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from ats_ray._base.errors import InputError, unknown

MOST_CANDIDATES = 200_000_000  # points × candidates: one process holds a score for each
MAY_CHANGE_ON_RESUME = ("shards", "address", "device", "shard_gpus", "checkpoint_seconds")


def _count(description: str, most: int, least: int = 1) -> Any:
    return Field(None, description=description, ge=least, le=most)


def _amount(description: str) -> Any:
    return Field(None, description=description, gt=0, allow_inf_nan=False)


def _choice(description: str) -> Any:
    return Field(None, description=description)


class Options(BaseModel):
    """What the user asked for. The recipe decides whatever is None."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    recipe: str | None = _choice("default: our best settings. soap: gradient descent. paper: the paper's.")
    method: str | None = _choice("The loss: paired, pinn, dflm, fbstd1 or fbstd2.")
    sampler: str | None = _choice("ats: adaptive trajectories. plain: no adaptivity. rad: resampling by residual.")
    indicator: str | None = _choice("What scores candidates: paired, ind1, ind2, ind3, ind4, indp or indf.")
    selection: str | None = _choice("How candidates are chosen: proportional, global or local.")
    points: int | None = _count("I, the size of the point set.", 20_000_000, least=2)
    candidates: int | None = _count("J, the candidates for each point.", 1000)
    steps: int | None = _count("The budget in optimiser steps.", 10**9)
    time_limit: float | None = _amount("The budget in seconds, start-up included.")
    tolerance: float | None = _amount("Train until the estimated relative error is below this.")
    seed: int | None = _count("The source of all randomness.", 2**63 - 1, least=0)
    shards: int | None = _count("Sampler actors. 0 runs in one process, without Ray.", 10_000, least=0)
    staleness: int | None = _count("Rounds by which the shards' weights lag the learner's.", 16, least=0)
    address: str | None = _choice("The Ray cluster. Without it, an embedded Ray starts.")
    device: str | None = _choice("The learner's device: auto, cpu or cuda.")
    shard_gpus: float | None = Field(None, description="GPUs for each shard, such as 0.25.", ge=0, le=1)
    checkpoint_seconds: float | None = _amount("The least time between checkpoints.")
    verify: bool | None = _choice("End with an estimate of the error and a Monte Carlo check; on by default.")
    features: bool | None = _choice("Give the network summaries of x beside x itself.")
    width: int | None = _count("Units in a layer.", 4096)
    depth: int | None = _count("Hidden layers, or residual blocks in the paper's network.", 32)
    learning_rate: float | None = _amount("The peak learning rate.")
    batch: int | None = _count("Points in an optimiser step.", 1_000_000)
    round_steps: int | None = _count("Optimiser steps on each point set.", 10**7)
    boundary_points: int | None = _count("S, the boundary or terminal points in a point set.", 20_000_000)
    boundary_weight: float | None = _amount("λ, the weight of the boundary or terminal loss.")
    time_step: float | None = _amount("Δt of DFLM, FBSTD, the paper's walkers and ind1 to ind4.")
    indicator_samples: int | None = _count("J3, the steps that ind1 to ind4 average.", 1000)
    dflm_samples: int | None = _count("J1, the steps that DFLM averages.", 1000)
    dflm_form: str | None = _choice("drifted or girsanov.")
    dflm_reward: str | None = _choice("rectangle or trapezoid.")
    dflm_target: str | None = _choice("free: differentiate the empirical value. fixed: hold it still.")

    @field_validator("*", mode="before")
    @classmethod
    def _plain_value(cls, value: Any, info: Any) -> Any:
        if isinstance(value, bool) and info.field_name not in ("features", "verify"):
            raise ValueError("it should not be true or false")
        if info.field_name == "device" and value is not None:
            return str(value)
        return value.item() if hasattr(value, "item") else value

    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


def parse_options(values: Mapping[str, Any]) -> Options:
    for name in values:
        if name not in Options.model_fields:
            raise unknown("setting", name, [*Options.model_fields, "out"])
    try:
        return Options(**values)
    except ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].replace("Input should", "it should").removeprefix("Value error, ")
        raise InputError(f"{first['loc'][0]} is {first['input']!r}; {reason}.") from None


class Settings(BaseModel):
    """The options with every gap filled, as a run folder stores them."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    recipe: str
    method: str
    sampler: str
    indicator: str | None
    selection: str | None
    points: int
    candidates: int
    steps: int | None
    time_limit: float | None = None
    tolerance: float | None = None
    may_end_early: bool = False  # the budget is only an upper bound
    seed: int = 0
    shards: int | None = None  # None: as many as fit the cluster
    staleness: int
    address: str | None = None
    device: str = "auto"
    shard_gpus: float = 0.0
    checkpoint_seconds: float = 5.0
    verify: bool | None = None
    features: bool
    width: int
    depth: int
    learning_rate: float
    batch: int
    round_steps: int
    boundary_points: int
    boundary_weight: float
    time_step: float
    indicator_samples: int = 1
    dflm_samples: int = 20
    dflm_form: str = "drifted"
    dflm_reward: str = "trapezoid"
    dflm_target: str = "free"
    optimiser: str
    schedule: str
    network: str
