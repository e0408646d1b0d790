"""The site's config file."""

from typing import Literal

import msgspec

from dbs_core.tracking.site import Kind
from dbs_service.config._section import Section
from dbs_service.config.tracking import (
    ModelSection,
    MotionSection,
    SensorLaw,
    SensorSection,
    SiteSection,
    SmootherSection,
)


class Config(Section, frozen=True):
    """A dbsmooth site."""

    version: Literal[1] = 1
    site: SiteSection = SiteSection()
    smoother: SmootherSection = SmootherSection()
    motion: MotionSection = MotionSection()
    kinds: dict[Kind | Literal["gnss"], SensorLaw] = msgspec.field(default_factory=dict)
    sensors: dict[str, SensorSection] = msgspec.field(default_factory=dict)
    model: ModelSection | None = None
