"""The HTTP server: probes and metrics for all who reach it, positions only for who may see them."""

import errno
import hmac
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Protocol
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.typedefs import Middleware

from dbs_service.config import Config
from dbs_service.endpoints import Address, Settings, is_loopback, listening_address
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.metrics import CONTENT_TYPE
from dbs_service.web.live import LiveView

_USUAL_ADDRESS = Address("127.0.0.1", 8080)
_PROBES = ("/healthz", "/readyz")
_CLOSED = (
    "the live view is off, because beyond loopback it needs a token: set DBSMOOTH_HTTP_TOKEN or "
    "http.token_file, or show positions to anyone with http.allow_anonymous = true"
)
_FOREIGN_NAME = (
    "on loopback, dbsmooth answers only to localhost and 127.0.0.1; behind a proxy, set "
    "DBSMOOTH_HTTP_TOKEN, or http.allow_anonymous = true"
)


class Monitored(Protocol):
    """What the server asks of a service."""

    def unready(self) -> str | None:
        """Why it is not ready, or None if it is."""

    def scrape(self) -> Awaitable[bytes]:
        """The metrics, as text."""


@dataclass(frozen=True)
class _Access:
    loopback: bool
    anonymous: bool
    token: str | None = field(repr=False)

    @property
    def closed(self) -> bool:
        return not (self.loopback or self.anonymous or self.token)

    def admits(self, request: web.Request) -> bool:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        return self.token is None or (
            scheme.lower() == "bearer"
            and hmac.compare_digest(given.strip().encode(errors="replace"), self.token.encode())
        )

    def refusal(self, request: web.Request, positions: bool) -> str | None:
        """With no token, only a browser's word tells our own page from another site's."""
        if self.token or self.anonymous:
            return None
        if not self.loopback:
            return _CLOSED if positions else None
        if not _names_loopback(request.headers.get("Host", "localhost")):
            return _FOREIGN_NAME  # Another site's name, pointed at this machine.
        own_origin = f"{request.scheme}://{request.host}"
        foreign = request.headers.get("Origin", own_origin) != own_origin or (
            request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
            and request.path != "/"
        )
        return "another site's page may not read this" if foreign else None


def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False


@asynccontextmanager
async def serve_http(
    config: Config, option: str | None, service: Monitored, view: LiveView | None
) -> AsyncIterator[str]:
    """Serve at the address of the `--http` option, else the config's, and give the URL."""
    settings = Settings(config, "http")
    token, anonymous = settings.secret("token"), settings.flag("allow_anonymous")
    with _listen(option, settings) as listener:
        address = Address(*listener.getsockname()[:2])
        access = _Access(is_loopback(address.host), anonymous, token and token.strip())
        if view and access.closed:
            log.warning("%s", _CLOSED)
        runner = web.AppRunner(
            _application(service, view, access),
            access_log=None,
            logger=_request_log(),
            shutdown_timeout=1.0,
        )
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            log.info("HTTP on http://%s", address)
            yield f"http://{address.reachable()}"
        finally:
            await runner.cleanup()


def _listen(option: str | None, settings: Settings) -> socket.socket:
    place, given = (
        "--http" if option else settings.place("listen"),
        option or settings.text("listen"),
    )
    address = listening_address(given, place) if given else _USUAL_ADDRESS
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family)
    except (OSError, TypeError) as error:
        if getattr(error, "errno", None) != errno.EADDRINUSE:
            problem = "cannot be listened on; give an address of this machine and a port above 1023"
        elif given:
            problem = "is in use; stop what listens there, or give another port (0 for any)"
        else:
            log.warning("%s is in use, so HTTP takes a free port; choose one with --http", address)
            return socket.create_server((address.host, 0))
        raise UserError(f"{place}: {address} {problem}") from None


def _application(service: Monitored, view: LiveView | None, access: _Access) -> web.Application:
    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(_: web.Request) -> web.Response:
        reason = service.unready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=await service.scrape(), content_type=CONTENT_TYPE, charset="utf-8")

    app = web.Application(middlewares=[_guard(access, view)])
    app.add_routes(
        [web.get("/healthz", health), web.get("/readyz", readiness), web.get("/metrics", metrics)]
    )
    app.add_routes(view.routes() if view else [])
    return app


def _guard(access: _Access, view: LiveView | None) -> Middleware:
    @web.middleware
    async def guard(
        request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        # Judge by the route that matched, so that no spelling of a path gets round this.
        resource = request.match_info.route.resource
        route = resource.canonical if resource else ""
        if route in _PROBES:
            return await handler(request)
        positions = route not in ("/metrics", "/static/{name}")
        if refusal := access.refusal(request, positions):
            return web.Response(text=f"{refusal}\n", status=403)
        if positions and not access.admits(request):
            page = view.page(401) if view and route == "/" else web.Response(status=401)
            page.headers["WWW-Authenticate"] = "Bearer"
            return page
        return await handler(request)

    return guard


def _request_log() -> logging.Logger:
    """aiohttp would log each malformed request, at any rate and with the token in it."""
    logger = logging.getLogger("dbsmooth.http")
    logger.filters = [
        lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
    ]
    return logger
