"""The site's config file."""

from typing import Literal

import msgspec

from dbs_core.tracking.site import Kind
from dbs_service.config._section import Section
from dbs_service.config.cluster import ClusterSection
from dbs_service.config.inputs import InputSection, NamesSection
from dbs_service.config.limits import LimitsSection
from dbs_service.config.outputs import OutputSection
from dbs_service.config.service import HttpSection, MqttSection, StateSection
from dbs_service.config.tracking import (
    ModelSection,
    MotionSection,
    SensorLaw,
    SensorSection,
    SiteSection,
    SmootherSection,
)
from dbs_service.config.tracks import TracksSection
from dbs_service.config.view import ViewSection
from dbs_service.config.zones import FloorSection, ZoneSection


class Config(Section, frozen=True):
    """A dbsmooth site."""

    version: Literal[1] = 1
    site: SiteSection = SiteSection()
    smoother: SmootherSection = SmootherSection()
    motion: MotionSection = MotionSection()
    kinds: dict[Kind | Literal["gnss"], SensorLaw] = msgspec.field(default_factory=dict)
    sensors: dict[str, SensorSection] = msgspec.field(default_factory=dict)
    model: ModelSection | None = None
    tracks: TracksSection = TracksSection()
    limits: LimitsSection = LimitsSection()
    inputs: tuple[InputSection, ...] = ()
    names: NamesSection = NamesSection()
    output: OutputSection = OutputSection()
    mqtt: MqttSection = MqttSection()
    http: HttpSection = HttpSection()
    state: StateSection = StateSection()
    view: ViewSection = ViewSection()
    cluster: ClusterSection = ClusterSection()
    floors: dict[str, FloorSection] = msgspec.field(default_factory=dict)
    zones: dict[str, ZoneSection] = msgspec.field(default_factory=dict)
