"""The tracker factories: for the built-in sensors, and for a user's own model."""

from dbs_core.errors import ModelError
from dbs_core.settings import Settings
from dbs_core.tracking._choice import default_trackers
from dbs_core.tracking._window_tracker import ModelTrackers
from dbs_core.tracking.interface import TrackerFactory
from dbs_core.tracking.site import Site

__all__ = ["ModelTrackers", "SiteTrackers", "site_trackers"]


def site_trackers(site: Site, settings: Settings, step: float) -> TrackerFactory:
    """The factory for a site whose steps are `step` seconds apart."""
    if settings.exchange != "paper":
        return default_trackers(site, settings, step)
    if site.floors or any(sensor.unlisted for sensor in site.sensors):
        raise ModelError("floors and unlisted receivers need the extrinsic exchange")
    from dbs_core.tracking.paper_tracker import PaperSiteTrackers

    return PaperSiteTrackers(site, settings, step)


SiteTrackers = site_trackers
"""Another name for it, which released programs use."""
