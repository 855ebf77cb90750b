"""Who may use the server of `airsweep ui`: the user who started it, and whoever has its token."""

import asyncio
import os
import secrets

import uvicorn
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from pipeline.tracking.peers import user_of

_NEEDS_TOKEN = (
    "This server needs the token in the link that `airsweep ui` printed, which is new at each "
    "start. Open that link, or for a script set MLFLOW_TRACKING_TOKEN to the token."
)
_FOREIGN = "This server does not answer the pages of other sites."


class Gate:
    """An ASGI application in front of `app`. Paths that contain `hidden` are served to nobody."""

    def __init__(self, app: ASGIApp, token: str, hidden: str) -> None:
        self._app = app
        self._token = token
        self._hidden = hidden
        self._owner = os.geteuid() if hasattr(os, "geteuid") else -1
        trusted = os.environ.get("MLFLOW_SERVER_CORS_ALLOWED_ORIGINS", "")
        self._trusted_origins = [origin.strip() for origin in trusted.split(",")]

    def web_server(self) -> uvicorn.Server:
        config = uvicorn.Config(
            self,
            proxy_headers=False,  # or a client could name the owner's port in X-Forwarded-For
            access_log=False,  # it would hold the token
            ws="none",  # MLflow's pages use no websockets, so a handshake is a plain request
            lifespan="off",
        )
        return uvicorn.Server(config)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = await asyncio.to_thread(self._own_answer, Request(scope))
        await (answer or self._app)(scope, receive, send)

    def _own_answer(self, request: Request) -> Response | None:
        """None lets the request through."""
        scope = request.scope
        if self._is_foreign(request):
            return PlainTextResponse(_FOREIGN, 403)
        cookie = f"airsweep-{scope['server'][1]}"  # all ports of a host share its cookies
        in_link = request.query_params.get("token", "")
        bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
        is_owner = user_of(scope["client"], scope["server"]) == self._owner
        offered = (in_link, bearer, request.cookies.get(cookie, ""))
        if not (is_owner or any(map(self._is_token, offered))):
            return PlainTextResponse(_NEEDS_TOKEN, 401)
        if self._hidden in scope["path"]:
            return PlainTextResponse("Not Found", 404)
        if in_link and scope["path"] == "/":
            # This takes the token out of the address bar. The browser keeps what follows the #.
            response = RedirectResponse("./", 303)
            if not is_owner:  # a cookie goes to other users' ports too, so only if it is needed
                response.set_cookie(cookie, self._token, httponly=True)
            return response
        return None

    def _is_token(self, text: str) -> bool:
        return text.isascii() and secrets.compare_digest(text, self._token)

    def _is_foreign(self, request: Request) -> bool:
        """Whether another page, even on another port of this machine, has a browser ask."""
        headers = request.headers
        if origin := headers.get("origin"):
            return origin not in (f"http://{headers.get('host')}", *self._trusted_origins)
        # An image or a script is fetched with no Origin. A link may lead here from anywhere.
        elsewhere = headers.get("sec-fetch-site") in ("same-site", "cross-site")
        return elsewhere and headers.get("sec-fetch-dest") != "document"
