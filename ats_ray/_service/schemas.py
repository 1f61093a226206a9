"""The JSON that the service takes and gives, which is also its OpenAPI description."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ats_ray._equations.domains import Ball, Box, Combination, Domain, Polygon, Sector
from ats_ray._service.limits import MOST_SHAPES, MOST_VERTICES, Limits
from ats_ray._service.wire import NAME_PATTERN, SIGNS

Vector = Annotated[list[float], Field(min_length=1, max_length=Limits().dimension, fail_fast=True)]


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class BoxSpec(_Request):
    kind: Literal["box"]
    lower: Vector
    upper: Vector

    def build(self) -> Domain:
        return Box(self.lower, self.upper)


class BallSpec(_Request):
    kind: Literal["ball"]
    centre: Vector
    radius: float

    def build(self) -> Domain:
        return Ball(self.centre, self.radius)


class SectorSpec(_Request):
    kind: Literal["sector"]
    radius: float
    angle: float

    def build(self) -> Domain:
        return Sector(self.radius, self.angle)


class PolygonSpec(_Request):
    kind: Literal["polygon"]
    vertices: list[Annotated[list[float], Field(min_length=2, max_length=2)]] = Field(max_length=MOST_VERTICES)

    def build(self) -> Domain:
        return Polygon(self.vertices)


class CombinationSpec(_Request):
    kind: Literal["difference", "union", "intersection"]
    first: "DomainSpec"
    second: "DomainSpec"

    @model_validator(mode="after")
    def _within_the_limit(self) -> Self:
        if _count_shapes(self) > MOST_SHAPES:
            raise ValueError(f"a domain has at most {MOST_SHAPES} shapes")
        return self

    def build(self) -> Domain:
        return Combination(SIGNS[self.kind], self.first.build(), self.second.build())


DomainSpec = Annotated[BoxSpec | BallSpec | SectorSpec | PolygonSpec | CombinationSpec, Field(discriminator="kind")]


def _count_shapes(spec: BaseModel) -> int:
    return _count_shapes(spec.first) + _count_shapes(spec.second) if isinstance(spec, CombinationSpec) else 1


class SamplerSpec(_Request):
    name: str | None = Field(None, pattern=NAME_PATTERN, description="With a name, the request may be repeated.")
    domain: DomainSpec
    points: int = Field(2000, ge=2, description="I, the size of the point set.")
    candidates: int = Field(4, ge=1, description="J, the candidates for each point.")
    seed: int = Field(0, ge=0)
    selection: str | None = Field(None, description="proportional, global or local: every point then moves each round.")


class Scores(_Request):
    scores: list[float] = Field(fail_fast=True, description="A finite number ≥ 0 for each candidate, in order.")


class Summary(BaseModel):
    name: str
    round: int
    points: int
    candidates: int
    dimension: int


class Candidates(BaseModel):
    round: int = Field(description="Give this to tell.")
    candidates: list[list[float]]


class Points(BaseModel):
    round: int
    points: list[list[float]]
    weights: list[float] = Field(description="Loss weights of mean 1.")


class Health(BaseModel):
    status: Literal["ok"]
    samplers: int
    limits: dict[str, int | float]


class Problem(BaseModel):
    detail: str
