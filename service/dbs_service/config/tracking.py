"""The sections that decide the numbers: the site, its sensors, the motion and the smoother."""

from typing import Annotated, Literal

import msgspec

from dbs_core.settings import Exchange, Method
from dbs_core.tracking.site import Kind
from dbs_service.config._section import Count, NonNegative, Positive, Section, Share
from dbs_service.geodesy import Frame

Point = Annotated[tuple[float, ...], msgspec.Meta(min_length=2, max_length=3)]
Degrees = Annotated[float, msgspec.Meta(ge=-360, le=360)]


class SignalMapSection(Section, frozen=True):
    """A grid of dB above the path-loss law, as `dbsmooth fit` writes it. Rows run along x."""

    corner: tuple[float, float]
    spacing: Positive
    values: tuple[tuple[float, ...], ...]
    known: tuple[tuple[Annotated[float, msgspec.Meta(ge=0, le=1)], ...], ...] | None = None


class SiteSection(Section, frozen=True):
    """The frame: x east, y north and z up, in metres from `origin` (latitude, longitude).

    With a `rotation`, y points that many degrees clockwise from north. The losses are in dB.
    """

    dimensions: Literal[2, 3] = 2
    height: float = 0.0
    origin: Point | None = None
    bounds: tuple[Point, Point] | None = None
    timezone: str | None = None
    rotation: Degrees = 0.0
    slab_loss: NonNegative | None = None
    wall_loss: NonNegative | None = None
    presence: SignalMapSection | None = None

    @property
    def frame(self) -> Frame | None:
        """Where x and y lie on the Earth, if the site has an origin."""
        return None if self.origin is None else Frame(self.origin[0], self.origin[1], self.rotation)


class SmootherSection(Section, frozen=True):
    """Times are in seconds. Those left out suit the kinds of sensor on the site."""

    step: Positive | None = None
    lag: NonNegative | None = None
    period: Positive | None = None
    method: Method = "sdbsa"
    exchange: Exchange = "extrinsic"
    particles: Annotated[int, msgspec.Meta(ge=0)] = 256
    iterations: Count = 1
    trajectories: Count = 100
    reuse_weights: bool = True
    drift_states: Annotated[int, msgspec.Meta(ge=0)] = 16
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    lag_readings: Annotated[int, msgspec.Meta(ge=0, le=1000)] = 0


class MotionSection(Section, frozen=True):
    """How tags move. What is left out suits the kinds of sensor on the site."""

    model: Literal["constant_velocity", "damped"] | None = None
    noise: Positive | None = None
    damping_time: Positive | None = None
    calm: Annotated[float, msgspec.Meta(gt=0, le=1)] | None = None
    switch_time: Positive | None = None
    adaptation: Annotated[float, msgspec.Meta(ge=1)] | None = None


class SensorLaw(Section, frozen=True):
    """A sensor's law and errors. What is left out comes from its kind."""

    noise: Positive | None = None
    offset: float | None = None
    latency: float | None = None
    scale: Positive | None = None
    power: float | None = None
    exponent: Positive | None = None
    drift: NonNegative | None = None
    drift_time: Positive | None = None
    shared_drift: NonNegative | None = None
    scale_error: Share | None = None
    adaptation: Annotated[float, msgspec.Meta(ge=1)] | None = None
    trust: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None
    hidden_bias: NonNegative | None = None
    shared_hidden_bias: NonNegative | None = None
    outliers: Share | None = None
    blocked: Share | None = None
    blocked_bias: float | None = None
    offset_error: NonNegative | None = None


class SensorSection(SensorLaw, frozen=True, kw_only=True):
    """One sensor. A `gnss` sensor is a `position` sensor with the errors of satellite fixes.

    A bearing's zero is +x, or its `heading` in degrees clockwise from +y. `degrees`, `clockwise`
    and, for an elevation, `downward` say how its readings count. An `rssi` sensor takes the signal
    strengths that come under the name of its `receiver`.
    """

    kind: Kind | Literal["gnss"]
    position: Point | None = None
    reference: str | None = None
    signal_map: SignalMapSection | None = None
    degrees: bool = False
    clockwise: bool = False
    heading: Degrees | None = None
    downward: bool = False
    receiver: str | None = None


class ModelSection(Section, frozen=True):
    """A user's own model: `factory` is `module:function`, giving a CLGModel and its prior."""

    factory: str
