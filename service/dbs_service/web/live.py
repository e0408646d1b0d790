"""The live view: its page, and the routes that the page polls."""

import asyncio
import math
import secrets
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import msgspec
from aiohttp import web

from dbs_service.config import Config
from dbs_service.errors import UserError
from dbs_service.messages import Output
from dbs_service.web.projections import projection_for
from dbs_service.web.scene import Scene
from dbs_service.web.site import describe_site, floor_plans, plan_key, tile_server

_STATIC = Path(__file__).parent / "static"
_IMAGE_TYPES = {
    ".png": "image/png",
    ".jpg": "image/jpeg",
    ".jpeg": "image/jpeg",
    ".webp": "image/webp",
    ".svg": "image/svg+xml",
}
_STATIC_TYPES = {".js": "text/javascript", ".css": "text/css", **_IMAGE_TYPES}
_LARGEST_FLOOR_PLAN = 20 * 2**20
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; img-src 'self' blob:"
)
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_WATCHED_SECONDS = 5.0
_REST = 19
"""After drawing a frame, rest this many times as long: all browsers share a twentieth of a core."""


class _File(NamedTuple):
    body: bytes
    content_type: str


class LiveView:
    """The page at `/`. `folder` holds the config file, and `lag` overrides the config's."""

    def __init__(self, config: Config, folder: Path, lag: float | None = None) -> None:
        if config.view.positions and config.model is None:
            raise UserError("view.positions is for a model of your own; remove it, or add [model]")
        projection = projection_for(config)
        self._scene = Scene(projection, config.view.trail)
        self._plans = {
            floor: _read_floor_plan(plan_key(floor), folder / Path(name).expanduser())
            for floor, name in floor_plans(config).items()
        }
        self._tiles = tile_server(config)
        if self._tiles and (
            config.model or not (config.site.origin or projection.layout == "globe")
        ):
            raise UserError("view.tiles needs a site in degrees; set site.origin, or remove it")
        if self._plans and projection.layout != "local":
            remedy = "view.positions" if config.model else "site.origin"
            raise UserError(f"a floor plan needs a frame in metres to lie in; set {remedy}")
        self._run = secrets.token_hex(8)
        self._site = describe_site(config, lag) | {
            "run": self._run,
            "layout": projection.layout,
            "width": projection.width,
        }
        self._page = _File((_STATIC / "index.html").read_bytes(), "text/html")
        self._static = {
            path.name: _File(path.read_bytes(), _STATIC_TYPES[path.suffix])
            for path in _STATIC.iterdir()
            if path.suffix in _STATIC_TYPES
        }
        self._turn = asyncio.Lock()
        self._rested_at = -math.inf

    @property
    def watched(self) -> bool:
        """Whether a browser has lately asked for a frame. If not, a `scene.digest` is enough."""
        return time.monotonic() < self._rested_at + _WATCHED_SECONDS

    def observe(self, outputs: Iterable[Output]) -> None:
        """Take note of the engine's outputs. Always call it from the same thread."""
        self._scene.observe(outputs)

    def become(self, other: "LiveView") -> None:
        """Show the site of a newer config. Open pages load it, as they do after a restart."""
        if any(self._site[key] != other._site[key] for key in ("layout", "width", "trail")):
            self._scene = other._scene
        self._site, self._run = other._site, other._run
        self._plans, self._tiles = other._plans, other._tiles

    def routes(self) -> list[web.RouteDef]:
        """Only the routes under `/live/` tell anything of the site."""
        return [
            web.get("/", self._get_page),
            web.get("/static/{name}", self._get_static),
            web.get("/live/site", self._get_site),
            web.get("/live/floor-plan", self._get_floor_plan),
            web.get("/live/frame", self._get_frame),
        ]

    def page(self, status: int = 200) -> web.Response:
        """The page. It asks for a token by itself, so it also serves as the body of a 401."""
        return _respond(self._page, status, self._tiles)

    async def _get_page(self, _: web.Request) -> web.Response:
        return self.page()

    async def _get_static(self, request: web.Request) -> web.Response:
        return _respond(self._static.get(request.match_info["name"]))

    async def _get_site(self, _: web.Request) -> web.Response:
        return _respond(_json(self._site))

    async def _get_floor_plan(self, request: web.Request) -> web.Response:
        return _respond(self._plans.get(request.query.get("floor", "")))

    async def _get_frame(self, request: web.Request) -> web.Response:
        query = request.query
        if query.get("run", self._run) != self._run:
            raise web.HTTPConflict(text="the service has restarted; load /live/site again")
        try:
            since = int(query.get("since", "0"))
        except ValueError:
            raise web.HTTPBadRequest(text="since must be the version of a frame") from None
        async with self._turn:
            await asyncio.sleep(max(self._rested_at - time.monotonic(), 0.0))
            began = time.thread_time()
            frame = _json(self._scene.frame(since, query.get("search", ""), query.get("pick", "")))
            self._rested_at = time.monotonic() + _REST * (time.thread_time() - began)
        return _respond(frame)


def _json(value: object) -> _File:
    return _File(msgspec.json.encode(value), "application/json")


def _respond(file: _File | None, status: int = 200, tiles: str = "") -> web.Response:
    if file is None:
        raise web.HTTPNotFound
    headers = _HEADERS | {"Content-Security-Policy": f"{_POLICY} {tiles}".rstrip()}
    return web.Response(
        body=file.body, content_type=file.content_type, status=status, headers=headers
    )


def _read_floor_plan(key: str, path: Path) -> _File:
    if path.suffix.lower() not in _IMAGE_TYPES:
        raise UserError(f"{key}: save {path} as a PNG, JPEG, WebP or SVG image")
    try:
        if path.stat().st_size > _LARGEST_FLOOR_PLAN:
            raise UserError(f"{key}: {path} is over 20 MiB; save it with fewer pixels")
        return _File(path.read_bytes(), _IMAGE_TYPES[path.suffix.lower()])
    except OSError as error:
        raise UserError(
            f"{key}: cannot read {path} ({error.strerror}); "
            "give a path from the folder of the config"
        ) from None
