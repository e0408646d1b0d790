"""What the page is told of a site. Only what is named here reaches a browser, and so no secret."""

import re
from bisect import bisect_right
from typing import TYPE_CHECKING, Any

from dbs_service.config import Config, resolve
from dbs_service.config.zones import Feature
from dbs_service.decode import Decoder
from dbs_service.errors import UserError
from dbs_service.text import printable
from dbs_service.topics import readings_topic

if TYPE_CHECKING:
    from dbs_service.geodesy import Frame

_TILE_SERVER = re.compile(r"https?://[a-z\d.-]+(:\d{1,5})?(?=/)", re.IGNORECASE | re.ASCII)
_FINEST_DETAIL = 1e-4  # Of a zone's outline, as a share of its length.


def describe_site(config: Config, lag: float | None) -> dict[str, Any]:
    """The site as the page needs it."""
    timing, floors, frame = resolve.timing(config), resolve.floors(config), config.site.frame
    levels = [config.floors[name].level for name in floors]

    def floor_of(position: tuple[float, ...] | None) -> str | None:
        if not floors or position is None:
            return None
        return floors[bisect_right(levels, position[-1], lo=1) - 1]

    return {
        "lag": timing.lag if lag is None else lag,
        "step": timing.step,
        "method": config.smoother.method,
        "ownModel": config.model is not None,
        "trail": config.view.trail,
        "bounds": config.site.bounds,
        "origin": frame and (frame.latitude, frame.longitude, frame.rotation),
        "floorPlan": _floor_plan_bounds(config) if floor_plans(config) else None,
        "plans": list(floor_plans(config)),
        "floors": floors,
        "zones": [_describe_zone(zone, frame) for zone in resolve.zones(config)],
        "tiles": _describe_tiles(config),
        "sensors": [
            {"id": name, "kind": s.kind, "position": s.position, "floor": floor_of(s.position)}
            for name, s in config.sensors.items()
        ],
        "topics": Decoder(config).subscriptions,
        "exampleTopic": readings_topic(config.mqtt.prefix, "tag1"),
    }


def floor_plans(config: Config) -> dict[str, str]:
    """The images by floor, with the empty name for the one of all other floors."""
    plans = {"": config.view.floor_plan} | {name: f.plan for name, f in config.floors.items()}
    return {name: path for name, path in plans.items() if path is not None}


def tile_server(config: Config) -> str:
    """The scheme, host and port of `view.tiles`, or nothing."""
    if (url := _tile_url(config)) is None:
        return ""
    server = _TILE_SERVER.match(url)
    if server is None or sorted(re.findall(r"\{.*?\}", url)) != ["{x}", "{y}", "{z}"]:
        raise UserError(
            "view.tiles is no address of map tiles; give one like "
            "https://tiles.example/{z}/{x}/{y}.png, with a host's name and no user or password"
        )
    return server[0]


def _tile_url(config: Config) -> str | None:
    """Addresses written for Leaflet may offer several hosts, and sharper tiles."""
    return config.view.tiles and config.view.tiles.replace("{s}", "a").replace("{r}", "")


def _describe_tiles(config: Config) -> dict[str, Any] | None:
    if not tile_server(config):
        return None
    return {
        "url": _tile_url(config),
        "credit": config.view.tiles_credit,
        "deepest": config.view.tiles_zoom,
    }


def _describe_zone(zone: Feature, frame: "Frame | None") -> dict[str, Any]:
    """Its rings, holes among them, and the spot on its border under which its name goes."""
    import shapely

    from dbs_service.config.zone_shapes import shape_of

    shape = shape_of(zone, frame)
    shape = shape.simplify(_FINEST_DETAIL * shape.length)
    largest = max(shapely.get_parts(shape), key=lambda part: part.area)
    x, y = largest.centroid.coords[0]
    if not shapely.contains_xy(largest, x, y):
        x, y = largest.point_on_surface().coords[0]
    above = shapely.LineString([(x, y), (x, largest.bounds[3] + 1)]).intersection(largest.boundary)
    rings = shapely.get_rings(shapely.get_parts(shape))
    return {
        "name": zone.name,
        "floor": zone.floor,
        "rings": [shapely.get_coordinates(ring).round(7).tolist() for ring in rings],
        "spot": (x, min(shapely.get_coordinates(above)[:, 1].tolist(), default=y)),
    }


def _floor_plan_bounds(config: Config) -> tuple[tuple[float, float], tuple[float, float]]:
    corners = config.view.floor_plan_bounds or config.site.bounds
    if corners is None:
        raise UserError(
            f"{plan_key(next(iter(floor_plans(config))))} needs its place on the site; "
            "add floor_plan_bounds = [[west, south], [east, north]] in metres under [view]"
        )
    (west, south, *_), (east, north, *_) = corners
    if not (0 < east - west < 1e9 and 0 < north - south < 1e9):
        raise UserError(
            "view.floor_plan_bounds must be [[west, south], [east, north]], the lower corner first"
        )
    return (west, south), (east, north)


def plan_key(floor: str) -> str:
    """The key that names a floor's image."""
    return f"floors.{printable(floor)}.plan" if floor else "view.floor_plan"
