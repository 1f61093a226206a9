"""The Python client of `ats-ray serve`. It starts no Ray."""

import json
import os
import re
import time
import uuid
from contextlib import suppress
from typing import Any, Self
from urllib.parse import urlsplit

import numpy as np
import pyarrow as pa
import requests
import torch
import urllib3

from ats_ray._base.errors import InputError, RunError
from ats_ray._base.torch_state import on_cpu
from ats_ray._base.values import as_count, as_positive
from ats_ray._equations.domains import Ball, Box, Combination, Domain, Polygon, Sector, check_domain
from ats_ray._plugin.scores import as_scores, nothing_asked
from ats_ray._service.limits import MOST_SHAPES, MOST_VERTICES, is_loopback
from ats_ray._service.wire import ARROW, JSON, NAME_PATTERN, SIGNS, Rows, read_rows, write_scores

_PASSING = (408, 500, 502, 503, 504)  # a full queue, or a replica that is being replaced
_NOT_YET_ROUTED = b"/-/routes"  # in the 404 of Serve's own proxy, which listens before the service is up
_LONGEST_PAUSE = 1.0
_BROKEN = (OSError, EOFError, pa.ArrowInvalid, urllib3.exceptions.HTTPError)  # no reply, or one cut short


class SamplerGone(InputError):
    """The service has no sampler of this name."""


def connect(url: str, token: str | None = None, *, timeout: float = 60.0) -> "Service":
    """The sampling service at `url`.

    token: by default, that in ATS_RAY_TOKEN.
    timeout: the seconds for which a request is tried again while the service is busy or away.
    """
    service = Service(url, token or os.environ.get("ATS_RAY_TOKEN"), as_positive("timeout", timeout))
    service._request("GET", "/health", must_be_up=True)
    return service


class Service:
    def __init__(self, url: str, token: str | None, timeout: float) -> None:
        parts = urlsplit(str(url))
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise InputError(f"{url!r} is not a service's address; give one such as http://127.0.0.1:8000.")
        self.url, self._timeout, self._session = url.rstrip("/"), timeout, requests.Session()
        self._session.trust_env = not is_loopback(parts.hostname)  # a proxy cannot reach our loopback
        self._session.headers.update({"Accept": ARROW, "Accept-Encoding": "identity"})
        if token:
            self._session.headers["Authorization"] = f"Bearer {token.strip()}"

    def sampler(
        self,
        domain: Domain,
        points: int = 2000,
        candidates: int = 4,
        *,
        seed: int = 0,
        selection: str | None = None,
        name: str | None = None,
    ) -> "RemoteSampler":
        """A new sampler, or the one of this name if it was made with the same arguments."""
        if not isinstance(domain, Domain):
            raise InputError(f"No code crosses HTTP, so a {type(domain).__name__} cannot; give a Domain.")
        name = uuid.uuid4().hex if name is None else name  # with a name, a repeated request makes no second sampler
        if not (isinstance(name, str) and re.fullmatch(NAME_PATTERN, name)):
            raise InputError(f"name is {name!r:.60}; give at most 64 letters, digits, - and _.")
        with on_cpu():
            shape = _describe(check_domain(domain))
        if not np.isfinite(np.asarray(domain.bounds, float)).all():
            raise InputError("A sampler cannot cover a domain with an infinite side; give it finite bounds.")
        request = {
            "name": name,
            "domain": shape or _describe(Box(*domain.bounds)),
            "points": as_count("points", points, 2),
            "candidates": as_count("candidates", candidates),
            "seed": as_count("seed", seed, 0),
            "selection": selection,
        }
        self._request("POST", "/samplers", json.dumps(request).encode(), JSON)
        return RemoteSampler(self, name, None if shape else domain, int(seed), selection is None)

    def _request(
        self, method: str, path: str, body: bytes | None = None, kind: str = ARROW, must_be_up: bool = False
    ) -> Any:
        """Every request of the service may be repeated, so one whose reply is lost is simply sent again."""
        deadline, pause = time.monotonic() + self._timeout, 0.02
        while True:
            try:
                status, content = self._send(method, path, body, kind)
            except _BROKEN as error:
                if must_be_up:
                    raise RunError(f"No service answers at {self.url}; start one with ats-ray serve.") from error
                trouble = type(error).__name__
            else:
                if status < 300:
                    return content
                if status not in _PASSING and not (status == 404 and _NOT_YET_ROUTED in content):
                    raise _refusal(status, content)
                trouble = f"status {status}: {_detail(content)}"
            if time.monotonic() + pause > deadline:
                raise RunError(f"The service at {self.url} was busy or away for {self._timeout:g} s ({trouble}).")
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _send(self, method: str, path: str, body: bytes | None, kind: str) -> tuple[int, Any]:
        """The status, and Rows for Arrow or else bytes."""
        headers = {} if body is None else {"Content-Type": kind}
        with self._session.request(
            method, self.url + path, data=body, headers=headers, timeout=self._timeout, stream=True
        ) as response:
            if response.headers.get("Content-Type") != ARROW:
                return response.status_code, response.content
            rows = read_rows(response.raw)
            response.raw.read()  # a connection is used again only once its reply has been read to the end
            return response.status_code, rows


class RemoteSampler:
    """`ask` and `tell` as on a Sampler, with the state on the service.

    For a Domain of your own, the service samples its bounding box. Candidates outside it are never shown, so there
    are fewer than I·J; and points outside it are replaced with uniform ones.
    """

    def __init__(self, service: Service, name: str, region: Domain | None, seed: int, has_cover: bool) -> None:
        self.name, self._path = name, f"/samplers/{name}"
        self._service, self._region, self._seed, self._has_cover = service, region, seed, has_cover
        self._asked: tuple[int, np.ndarray] | None = None  # the round, and which of its candidates were shown

    @property
    def round(self) -> int:
        return int(json.loads(self._service._request("GET", self._path))["round"])

    @property
    def points(self) -> np.ndarray:
        return self._inside(self._rows("GET", "points"))

    @property
    def weights(self) -> np.ndarray:
        return np.array(self._rows("GET", "points").weights)

    def ask(self) -> np.ndarray:
        rows = self._rows("POST", "ask")
        shown = self._contains(rows.points)
        self._asked = rows.round, shown
        return rows.points if shown.all() else rows.points[shown]

    def tell(self, scores: Any) -> np.ndarray:
        if self._asked is None:
            raise nothing_asked()
        round_, shown = self._asked
        scores = as_scores(scores, int(shown.sum()))
        # Zeros outside the domain would make all that is inside look like a peak.
        outside = np.quantile(scores, 0.25) if self._has_cover and 0 < len(scores) < len(shown) else 0.0
        complete = np.full(len(shown), outside)
        complete[shown] = scores
        rows = self._rows("POST", f"tell?round={round_}", write_scores(complete))
        self._asked = None
        return self._inside(rows)

    def delete(self) -> None:
        with suppress(SamplerGone):
            self._service._request("DELETE", self._path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.delete()

    def _rows(self, method: str, action: str, body: bytes | None = None) -> Rows:
        rows: Rows = self._service._request(method, f"{self._path}/{action}", body)
        return rows

    def _contains(self, x: np.ndarray) -> np.ndarray:
        with on_cpu():
            return np.ones(len(x), bool) if self._region is None else self._region.contains(torch.from_numpy(x)).numpy()

    def _inside(self, rows: Rows) -> np.ndarray:
        outside = ~self._contains(rows.points)
        if self._region is not None and outside.any():
            rng = np.random.default_rng([self._seed, 0 if self._has_cover else rows.round])
            with on_cpu():  # one for every row, so that a row keeps its own from round to round
                rows.points[outside] = np.asarray(self._region.sample(len(outside), rng))[outside]
        return rows.points


def _describe(domain: Domain) -> dict[str, Any] | None:
    """By exact type, since a subclass is code. None too for what JSON or the service's limits cannot hold."""
    if type(domain) is Polygon and len(domain.vertices) <= MOST_VERTICES:
        return {"kind": "polygon", "vertices": domain.vertices.tolist()}
    if type(domain) is Combination and _count_shapes(domain) <= MOST_SHAPES:
        first, second = _describe(domain.first), _describe(domain.second)
        kind = next(kind for kind, sign in SIGNS.items() if sign == domain.sign)
        return first and second and {"kind": kind, "first": first, "second": second}
    if type(domain) is Box and np.isfinite(domain.bounds).all():
        return {"kind": "box", "lower": domain.lower.tolist(), "upper": domain.upper.tolist()}
    if type(domain) is Ball:
        return {"kind": "ball", "centre": domain.centre.tolist(), "radius": domain.radius}
    if type(domain) is Sector:
        return {"kind": "sector", "radius": domain.radius, "angle": domain.angle}
    return None


def _count_shapes(domain: Domain) -> int:
    return _count_shapes(domain.first) + _count_shapes(domain.second) if isinstance(domain, Combination) else 1


def _refusal(status: int, content: bytes) -> Exception:
    return {404: SamplerGone, 429: RunError}.get(status, InputError)(_detail(content))


def _detail(content: bytes) -> str:
    try:
        return str(json.loads(content)["detail"])
    except (ValueError, KeyError, TypeError):
        return " ".join(content[:200].decode(errors="replace").split())
