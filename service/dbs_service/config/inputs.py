"""Where readings come from, besides the native topic, and what their tracks are called."""

from typing import Annotated, Literal

import msgspec

from dbs_service.config._section import Section

Name = Annotated[str, msgspec.Meta(min_length=1)]
Wanted = bool | int | float | str
Conditions = dict[str, Wanted | list[Wanted]]
Scaled = Literal[
    "value", "noise", "x", "y", "z", "lat", "lon", "alt", "accuracy",
    "elevation", "rssi", "speed", "course", "hdop",
]  # fmt: skip


class InputSection(Section, frozen=True):
    """A mapping from a topic and its payloads to readings. A key overrides that of the `preset`.

    `topic` may name its levels, as in `site/{tag}/+`. `track`, `sensor` and `reference` are text
    in which braces hold such a name or a path into the payload. The keys from `each` to `power`,
    and from `elevation` to `name`, are paths.
    """

    preset: str | None = None
    topic: str | None = None
    track: str | tuple[Name, ...] | None = None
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
    match: Conditions | None = None
    unless: Conditions | tuple[Conditions, ...] | None = None
    scale: float | dict[Scaled, float] | None = None
    time_format: str | None = None
    uppercase: bool | None = None
    retained: Literal["stamped", "ignore"] | None = None
    reference: str | None = None
    elevation: str | None = None
    rssi: str | None = None
    speed: str | None = None
    course: str | None = None
    hdop: str | None = None
    name: str | None = None
    rotates: tuple[Conditions, ...] | None = None


class NamesSection(Section, frozen=True):
    """Which tracks to follow, as patterns with `*` and `?`, and new names for ids.

    `allow_named` and `ignore_named` are patterns of what devices call themselves.
    """

    allow: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    tracks: dict[str, Name] = msgspec.field(default_factory=dict)
    sensors: dict[str, Name] = msgspec.field(default_factory=dict)
    allow_named: tuple[str, ...] = ()
    ignore_named: tuple[str, ...] = ()
