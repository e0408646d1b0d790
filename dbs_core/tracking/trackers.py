"""The tracker factories: for the built-in sensors, and for a user's own model."""

from dbs_core.errors import ModelError
from dbs_core.settings import Settings
from dbs_core.tracking._window_tracker import ModelTrackers
from dbs_core.tracking.interface import TrackerFactory
from dbs_core.tracking.site import Site

__all__ = ["ModelTrackers", "SiteTrackers"]


def SiteTrackers(site: Site, settings: Settings, step: float) -> TrackerFactory:
    """The factory for a site whose steps are `step` seconds apart."""
    if settings.exchange == "extrinsic" and {sensor.kind for sensor in site.sensors} == {"rssi"}:
        from dbs_core.tracking._grid.tracker import GridTrackers

        return GridTrackers(site, step)
    if any(sensor.unlisted for sensor in site.sensors):
        raise ModelError(
            "unlisted receivers need a site of rssi sensors alone, and the extrinsic exchange"
        )
    if settings.exchange == "paper":
        from dbs_core.tracking.paper_tracker import PaperSiteTrackers

        return PaperSiteTrackers(site, settings, step)
    from dbs_core.tracking._site_tracker import ExtrinsicSiteTrackers

    return ExtrinsicSiteTrackers(site, settings, step)
