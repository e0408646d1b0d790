"""Fills the cache with the backward pass, while another process compiles the forward step."""

from dbs_core.settings import Settings
from dbs_core.tracking._passes import Passes
from dbs_core.tracking.site import Sensor, Site

if __name__ == "__main__":
    Passes(Site(sensors=(Sensor.typical("range"),)), Settings(), 1.0).compile_backward()
