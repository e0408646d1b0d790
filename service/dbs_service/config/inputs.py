"""Where readings come from, besides the native topic, and what their tracks are called."""

from typing import Annotated, Literal

import msgspec

from dbs_service.config._section import Section

Name = Annotated[str, msgspec.Meta(min_length=1)]
Wanted = bool | int | float | str
Scaled = Literal["value", "noise", "x", "y", "z", "lat", "lon", "alt", "accuracy"]


class InputSection(Section, frozen=True):
    """A mapping from a topic and its payloads to readings. A key overrides that of the `preset`.

    `topic` may name its levels, as in `site/{tag}/+`. `track` and `sensor` are text in which
    braces hold such a name or a path into the payload. The keys from `each` to `power` are paths.
    """

    preset: str | None = None
    topic: str | None = None
    track: str | None = None
    sensor: str | None = None
    each: str | None = None
    t: str | None = None
    value: str | None = None
    noise: str | None = None
    x: str | None = None
    y: str | None = None
    z: str | None = None
    lat: str | None = None
    lon: str | None = None
    alt: str | None = None
    accuracy: str | None = None
    power: str | None = None
    match: dict[str, Wanted | list[Wanted]] | None = None
    unless: dict[str, Wanted | list[Wanted]] | None = None
    scale: float | dict[Scaled, float] | None = None
    time_format: str | None = None
    uppercase: bool | None = None
    retained: Literal["stamped", "ignore"] | None = None


class NamesSection(Section, frozen=True):
    """Which tracks to follow, as patterns with `*` and `?`, and new names for ids."""

    allow: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    tracks: dict[str, Name] = msgspec.field(default_factory=dict)
    sensors: dict[str, Name] = msgspec.field(default_factory=dict)
