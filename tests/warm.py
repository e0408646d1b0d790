"""Fill the kernel cache, two families at a time, so that no test waits for a compile."""

from concurrent.futures import ProcessPoolExecutor

from dbs_core import smooth
from dbs_core.models import growth_model, simulate
from dbs_core.settings import Settings
from dbs_core.tracking.site import Site
from dbs_core.tracking.trackers import site_trackers
from tests.support.tracks import sensors


def site():
    for exchange in ("extrinsic", "paper"):
        site_trackers(Site(sensors=sensors("range")), Settings(exchange=exchange), 0.1).warm_up()
    site_trackers(Site(sensors=sensors("rssi")), Settings(), 0.5).warm_up()


def library():
    model, prior = growth_model()
    smooth(model, prior, simulate(model, prior, 3).measurements, method="dbsa")


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for done in [pool.submit(site), pool.submit(library)]:
            done.result()
