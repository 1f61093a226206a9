"""Checks that come before a body is read. Serve's proxy has no body limit and knows no token."""

import hmac

from fastapi import HTTPException
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ats_ray._service.limits import token_digest

_OPEN_PATHS = ("/health", "/docs", "/openapi.json")


class Guard:
    def __init__(self, app: ASGIApp, digest: str | None, body_bytes: int) -> None:
        self._app, self._digest, self._body_bytes = app, digest, body_bytes
        self._too_large = f"The body is past the limit of {body_bytes:,} bytes; send Arrow, or use fewer candidates."

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        received = 0

        async def counted() -> Message:
            """A chunked body states no length."""
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > self._body_bytes:
                raise HTTPException(413, self._too_large)
            return message

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, counted, send)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        if self._digest is not None and scope["path"] not in _OPEN_PATHS:
            scheme, _, token = headers.get("authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not hmac.compare_digest(token_digest(token.strip()), self._digest):
                detail = "The token is missing or wrong; give the service's ATS_RAY_TOKEN as a bearer token."
                return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})
        if int(headers.get("content-length", 0)) > self._body_bytes:
            return JSONResponse({"detail": self._too_large}, 413)
        return None
