"""The live view: its page, and the routes that the page polls."""

import asyncio
import math
import secrets
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from aiohttp import web

from dbs_service.config import Config, resolve
from dbs_service.decode import Decoder
from dbs_service.errors import UserError
from dbs_service.messages import Output
from dbs_service.topics import readings_topic
from dbs_service.web.projections import projection_for
from dbs_service.web.scene import Scene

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
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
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
        self._floor_plan = _read_floor_plan(config, folder)
        if self._floor_plan and projection.layout != "local":
            remedy = "view.positions" if config.model else "site.origin"
            raise UserError(f"view.floor_plan needs a frame in metres to lie in; set {remedy}")
        self._run = secrets.token_hex(8)
        self._site = _describe_site(config, lag) | {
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
        self._site, self._run, self._floor_plan = other._site, other._run, other._floor_plan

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
        return _respond(self._page, status)

    async def _get_page(self, _: web.Request) -> web.Response:
        return self.page()

    async def _get_static(self, request: web.Request) -> web.Response:
        return _respond(self._static.get(request.match_info["name"]))

    async def _get_site(self, _: web.Request) -> web.Response:
        return _respond(_json(self._site))

    async def _get_floor_plan(self, _: web.Request) -> web.Response:
        return _respond(self._floor_plan)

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


def _respond(file: _File | None, status: int = 200) -> web.Response:
    if file is None:
        raise web.HTTPNotFound
    return web.Response(
        body=file.body, content_type=file.content_type, status=status, headers=_HEADERS
    )


def _describe_site(config: Config, lag: float | None) -> dict[str, Any]:
    """Only what is named here reaches a browser, so that no secret of the config can."""
    timing = resolve.timing(config)
    sensors = config.sensors.items()
    return {
        "lag": timing.lag if lag is None else lag,
        "step": timing.step,
        "method": config.smoother.method,
        "ownModel": config.model is not None,
        "trail": config.view.trail,
        "bounds": config.site.bounds,
        "floorPlan": _floor_plan_bounds(config) if config.view.floor_plan else None,
        "sensors": [{"id": name, "kind": s.kind, "position": s.position} for name, s in sensors],
        "topics": Decoder(config).subscriptions,
        "exampleTopic": readings_topic(config.mqtt.prefix, "tag1"),
    }


def _floor_plan_bounds(config: Config) -> tuple[tuple[float, float], tuple[float, float]]:
    corners = config.view.floor_plan_bounds or config.site.bounds
    if corners is None:
        raise UserError(
            "view.floor_plan needs its place on the site; "
            "add floor_plan_bounds = [[west, south], [east, north]] in metres"
        )
    (west, south, *_), (east, north, *_) = corners
    if not (0 < east - west < 1e9 and 0 < north - south < 1e9):
        raise UserError(
            "view.floor_plan_bounds must be [[west, south], [east, north]], the lower corner first"
        )
    return (west, south), (east, north)


def _read_floor_plan(config: Config, folder: Path) -> _File | None:
    if config.view.floor_plan is None:
        return None
    path = folder / Path(config.view.floor_plan).expanduser()
    if path.suffix.lower() not in _IMAGE_TYPES:
        raise UserError(f"view.floor_plan: save {path} as a PNG, JPEG, WebP or SVG image")
    try:
        if path.stat().st_size > _LARGEST_FLOOR_PLAN:
            raise UserError(f"view.floor_plan: {path} is over 20 MiB; save it with fewer pixels")
        return _File(path.read_bytes(), _IMAGE_TYPES[path.suffix.lower()])
    except OSError as error:
        raise UserError(
            f"view.floor_plan: cannot read {path} ({error.strerror}); "
            "give a path from the folder of the config"
        ) from None
