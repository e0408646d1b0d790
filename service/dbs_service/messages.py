"""What flows through the service: readings in, estimates and events out."""

from typing import Literal

import msgspec

Status = Literal["initialising", "tracking", "ambiguous", "diverged"]


class Reading(msgspec.Struct, gc=False, omit_defaults=True):
    """One sensor's report, at `t` epoch seconds; None stands for the time of arrival.

    A range, RSSI, bearing or time difference has a `value`. A fix has `x`, `y` and perhaps `z`,
    or `lat`, `lon` and perhaps `alt`. A user's model takes a list as `value`, with None for what
    is missing. `noise` is the deviation of this reading's error; `accuracy` is its name in a fix.

    A time difference may name its own `reference` sensor, and a bearing may have an `elevation`,
    in the unit of its value. A fix may have a `speed` in m/s, a `course` in degrees clockwise from
    north, and an `hdop`. `rssi` is a signal strength that came with the `value`, or in its place.
    """

    t: float | None = None
    sensor: str = ""
    value: float | list[float | None] | None = None
    noise: float | None = None
    x: float | None = None
    y: float | None = None
    z: float | None = None
    lat: float | None = None
    lon: float | None = None
    alt: float | None = None
    accuracy: float | None = None
    reference: str | None = None
    speed: float | None = None
    course: float | None = None
    hdop: float | None = None
    elevation: float | None = None
    rssi: float | None = None


class Estimate(msgspec.Struct, gc=False, omit_defaults=True):
    """Where a track was at `t`, in metres and metres a second, and how sure that is.

    On a site with zones, `zone` is empty outside them all, and `zone_probability` is that of what
    `zone` says.
    """

    track: str
    t: float
    x: float
    y: float
    vx: float
    vy: float
    cov_xx: float
    cov_xy: float
    cov_yy: float
    status: Status
    z: float | None = None
    vz: float | None = None
    cov_xz: float | None = None
    cov_yz: float | None = None
    cov_zz: float | None = None
    latitude: float | None = None
    longitude: float | None = None
    floor: str | None = None
    zone: str | None = None
    zone_probability: float | None = None


class StateEstimate(msgspec.Struct, gc=False):
    """An estimate of a user's own model: the state [x_L, x_N] and its covariance."""

    track: str
    t: float
    state: list[float]
    covariance: list[list[float]]
    status: Status


class Event(msgspec.Struct, gc=False, omit_defaults=True):
    """A turn in the life of a track. `entered` and `left` have a `zone`, and its `floor` if any."""

    track: str
    t: float
    event: Literal["started", "diverged", "recovered", "ended", "entered", "left"]
    reason: str | None = None
    zone: str | None = None
    floor: str | None = None


class Filtered(msgspec.Struct, gc=False):
    """The estimate of a step that has just closed."""

    estimate: Estimate | StateEstimate


class Smoothed(msgspec.Struct, gc=False):
    """The estimates that one backward pass released for one track, in rising time."""

    estimates: list[Estimate] | list[StateEstimate]


Output = Filtered | Smoothed | Event
