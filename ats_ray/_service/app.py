"""The HTTP routes. They know nothing of Ray."""

from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, StreamingResponse
from fastapi.security import HTTPBearer
from pydantic import ValidationError
from pydantic_core import to_json

from ats_ray._base.errors import InputError, RunError
from ats_ray._service.guard import Guard
from ats_ray._service.handlers import Handlers
from ats_ray._service.limits import Limits
from ats_ray._service.schemas import Candidates, Health, Points, Problem, SamplerSpec, Scores, Summary
from ats_ray._service.wire import ARROW, JSON, ROUND_HEADER, Refusal, Rows, read_scores, write_candidates, write_points

_BINARY = {ARROW: {"schema": {"type": "string", "format": "binary"}}}
_ROWS: dict[int | str, Any] = {200: {"content": _BINARY}}
_SCORES = {"requestBody": {"required": True, "content": {JSON: {"schema": Scores.model_json_schema()}} | _BINARY}}
_REFUSALS = {
    401: "The token is missing or wrong.",
    404: "No sampler has this name.",
    409: "The round is stale, or the name is taken.",
    413: "The body, or a JSON reply, is past its limit.",
    422: "The request is not valid.",
    429: "There are too many samplers.",
    503: "The queue is full; try again.",
}


def build_app(handlers: Handlers, limits: Limits, digest: str | None) -> FastAPI:
    about = "Ask for candidates, score them, and tell the scores to get the next points."
    app = FastAPI(title="ats-ray sampling service", description=about, version="1", redoc_url=None)
    app.add_middleware(Guard, digest=digest, body_bytes=limits.body_bytes)
    for kind in (Refusal, InputError, RunError, RequestValidationError, ValidationError):
        app.add_exception_handler(kind, _explain)

    @app.get("/health")
    def health() -> Health:
        return Health(status="ok", samplers=handlers.store("sweep"), limits=limits._asdict())

    app.include_router(
        _sampler_routes(handlers),
        dependencies=[Depends(HTTPBearer(auto_error=False))] if digest else [],  # for the page; the Guard checks
        responses={status: {"model": Problem, "description": text} for status, text in _REFUSALS.items()},
    )
    return app


def _sampler_routes(handlers: Handlers) -> APIRouter:
    routes = APIRouter(prefix="/samplers")

    @routes.post("", status_code=201)
    def create(spec: SamplerSpec) -> Summary:
        return handlers.create(spec)

    @routes.get("/{name}")
    def describe(name: str) -> Summary:
        return handlers.describe(name)

    @routes.post("/{name}/ask", response_model=Candidates, responses=_ROWS)
    def ask(name: str, request: Request) -> Response:
        """This round's candidates. They are the same until a tell ends it."""
        offer = handlers.ask(name, _wants_json(request))
        if _wants_json(request):
            return _json_reply(offer.round, candidates=np.concatenate(list(offer.blocks)))
        return StreamingResponse(write_candidates(offer), media_type=ARROW, headers={ROUND_HEADER: str(offer.round)})

    @routes.post("/{name}/tell", response_model=Points, responses=_ROWS, openapi_extra=_SCORES)
    async def tell(name: str, round_: Annotated[int, Query(alias="round", ge=0)], request: Request) -> Response:
        """End a round, and give the next points. The last tell may be repeated."""
        body = await request.body()

        def work() -> Response:
            return _reply(handlers.tell(name, round_, _scores(body, request), _wants_json(request)), request)

        return await run_in_threadpool(work)

    @routes.get("/{name}/points", response_model=Points, responses=_ROWS)
    def points(name: str, request: Request) -> Response:
        return _reply(handlers.points(name, _wants_json(request)), request)

    @routes.delete("/{name}", status_code=204)
    def delete(name: str) -> None:
        handlers.delete(name)

    return routes


def _wants_json(request: Request) -> bool:
    return ARROW not in request.headers.get("accept", "")


def _scores(body: bytes, request: Request) -> np.ndarray:
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if kind not in (ARROW, JSON):
        raise Refusal(415, f"The Content-Type is {kind or 'missing'}; give {JSON} or {ARROW}.")
    return read_scores(body) if kind == ARROW else np.array(Scores.model_validate_json(body).scores)


def _reply(rows: Rows, request: Request) -> Response:
    if _wants_json(request):
        return _json_reply(rows.round, points=rows.points, weights=rows.weights)
    return Response(write_points(rows), media_type=ARROW, headers={ROUND_HEADER: str(rows.round)})


def _json_reply(round_: int, **arrays: Any) -> Response:
    content = to_json({"round": round_} | {name: array.tolist() for name, array in arrays.items()})
    return Response(content, media_type=JSON, headers={ROUND_HEADER: str(round_)})


def _explain(request: Request, error: Exception) -> Response:
    """One sentence, which never repeats the input: that may be huge, or hold a NaN that JSON cannot."""
    if isinstance(error, RequestValidationError | ValidationError):
        first = error.errors()[0]
        place = ".".join(str(part)[:40] for part in first["loc"]) or "body"
        return JSONResponse({"detail": f"{place}: {first['msg'][:200]}."}, 422)
    status, detail = (
        error.args if isinstance(error, Refusal) else (422 if isinstance(error, InputError) else 503, error)
    )
    return JSONResponse({"detail": str(detail)}, status)
