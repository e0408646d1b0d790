"""Write the dumps of a site's tracker: `python -m tests.core.stored VERSION`.

Once a version has been released, its files must never be written again.
"""

from pathlib import Path

from dbs_core.settings import Settings
from dbs_core.tracking.site import Motion, Site
from dbs_core.tracking.trackers import site_trackers
from tests.support.tracks import CORNERS, loop, readings, sensors

FOLDER = Path(__file__).parent
SITE, PATH = Site(sensors=sensors("range")), loop(140)
STEPS = [rows.ravel().tolist() for rows in readings(SITE.sensors, PATH)]
RECEIVERS = Site(
    sensors=sensors("rssi", [*CORNERS, (15, 10, 2.5), (15, 0, 2)], noise=2.0),
    motion=Motion(noise=0.4, damping_time=5.0),
)
WALK = loop(140, 0.5, speed=0.5)
SIGNALS = [rows.ravel().tolist() for rows in readings(RECEIVERS.sensors, WALK)]
FORGOTTEN, DUMPED = 90, 100


def tracker_of(exchange, site=SITE, seed=7):
    return site_trackers(site, Settings(exchange=exchange, particles=32), 0.1).create(seed)


def write_site(name, site, steps, step):
    tracker = site_trackers(site, Settings(), step).create(7)
    for k in range(DUMPED):
        tracker.step(k, steps[k])
    tracker.forget(FORGOTTEN)
    (FOLDER / f"{name}.bin").write_bytes(tracker.dump())


def write(version):
    for exchange, brief in (("extrinsic", False), ("extrinsic", True), ("paper", False)):
        tracker = tracker_of(exchange)
        for k in range(DUMPED):
            tracker.step(k, STEPS[k])
        tracker.forget(FORGOTTEN)
        name = f"{exchange}{'_brief' * brief}_v{version}.bin"
        (FOLDER / name).write_bytes(tracker.dump(brief=brief))
