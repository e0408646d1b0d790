"""Which tracker serves a site in the `extrinsic` exchange. Each is imported only if it does."""

from dbs_core.errors import ModelError
from dbs_core.settings import Settings
from dbs_core.tracking.interface import TrackerFactory
from dbs_core.tracking.site import Site


def default_trackers(site: Site, settings: Settings, step: float) -> TrackerFactory:
    """A grid for signal strengths alone, and otherwise Gaussian sums, one for each floor."""
    if {sensor.kind for sensor in site.sensors} == {"rssi"}:
        from dbs_core.tracking._grid.tracker import GridTrackers

        return GridTrackers(site, step)
    if any(sensor.unlisted for sensor in site.sensors):
        raise ModelError("unlisted receivers need a site of rssi sensors alone")
    if site.floors:
        from dbs_core.tracking._floors import FloorTrackers

        return FloorTrackers(site, settings, step)
    from dbs_core.tracking._site_tracker import ExtrinsicSiteTrackers

    return ExtrinsicSiteTrackers(site, settings, step)
