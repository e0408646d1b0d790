"""The live view."""

from typing import Annotated

import msgspec

from dbs_service.config._section import Section
from dbs_service.config.paths import FilePath

Index = Annotated[int, msgspec.Meta(ge=0)]


class ViewSection(Section, frozen=True):
    """What the page at `/` draws.

    `floor_plan` is an image that covers `floor_plan_bounds`, its south-west and north-east
    corners, or else the site's bounds. `trail` counts the smoothed estimates behind each track.
    For a user's own model, each pair in `positions` holds the indices of an x and a y in the state.
    `tiles` is the address of a map's tiles, which go down to the level `tiles_zoom`.
    """

    floor_plan: FilePath | None = None
    floor_plan_bounds: tuple[tuple[float, float], tuple[float, float]] | None = None
    trail: Annotated[int, msgspec.Meta(ge=1, le=2000)] = 150
    positions: Annotated[tuple[tuple[Index, Index], ...], msgspec.Meta(max_length=32)] = ()
    tiles: str | None = None
    tiles_credit: str | None = None
    tiles_zoom: Annotated[int, msgspec.Meta(ge=0, le=24)] = 19
