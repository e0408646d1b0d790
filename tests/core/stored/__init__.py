"""Write the dumps of a site's tracker: `python -m tests.core.stored VERSION`.

Once a version has been released, its files must never be written again.
"""

from pathlib import Path

from dbs_core.settings import Settings
from dbs_core.tracking.site import Site
from dbs_core.tracking.trackers import SiteTrackers
from tests.support.tracks import loop, readings, sensors

FOLDER = Path(__file__).parent
SITE, PATH = Site(sensors=sensors("range")), loop(140)
STEPS = [rows.ravel().tolist() for rows in readings(SITE.sensors, PATH)]
FORGOTTEN, DUMPED = 90, 100


def tracker_of(exchange, site=SITE):
    return SiteTrackers(site, Settings(exchange=exchange, particles=32), 0.1).create(7)


def write(version):
    for exchange, brief in (("extrinsic", False), ("extrinsic", True), ("paper", False)):
        tracker = tracker_of(exchange)
        for k in range(DUMPED):
            tracker.step(k, STEPS[k])
        tracker.forget(FORGOTTEN)
        name = f"{exchange}{'_brief' * brief}_v{version}.bin"
        (FOLDER / name).write_bytes(tracker.dump(brief=brief))
