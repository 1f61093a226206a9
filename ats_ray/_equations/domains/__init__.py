"""Regions of space: where an equation holds, where paths start, where a sampler may look."""

from ats_ray._equations.domains.base import Combination, Domain, cast_rays, corners
from ats_ray._equations.domains.box import Box, check_domain
from ats_ray._equations.domains.polygon import Polygon
from ats_ray._equations.domains.product import Product
from ats_ray._equations.domains.round import Ball, Sector

__all__ = [
    "Ball",
    "Box",
    "Combination",
    "Domain",
    "Polygon",
    "Product",
    "Sector",
    "cast_rays",
    "check_domain",
    "corners",
]
