"""The proposals for receivers of signal strength: their law, then maps, then their errors."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.fitting._maps import Heard, Shape, Signals
from dbs_core.fitting._residuals import adopted, changed
from dbs_core.fitting._silences import silences
from dbs_core.fitting.walks import Samples
from dbs_core.tracking.site import Site

_OTHER_TAGS = 2.0  # The dB by which tags of one make differ in power.


def signals_of(site: Site, samples: Samples, places: Floats) -> Signals:
    """The signal strengths among these samples, and the silences of the listed receivers."""
    receivers = [i for i in samples.by_sensor if site.sensors[i].kind == "rssi"]
    rows = np.isin(samples.sensor, receivers)
    samples, places = samples.take(rows), places[rows]
    listed = [i for i in receivers if i not in samples.roaming]
    silent, there = silences(samples, places, listed)
    both = (
        np.concatenate([getattr(s, f.name) for s in (samples, silent)]) for f in fields(Samples)
    )
    site = changed(site, {index: {"signal_map": None} for index in receivers})
    is_silent = np.arange(len(samples) + len(silent)) >= len(samples)
    return Signals(site, Samples(*both), np.concatenate([places, there]), is_silent)


def with_law(site: Site, heard: Heard, family: Sequence[int]) -> Site:
    """The site with the receivers' fitted law, and no maps for those that were heard."""
    return adopted(site, heard.site, family, "offset", "exponent", "signal_map")


def with_maps(
    site: Site, heard: Heard, shape: Shape, family: Sequence[int], mapped: Sequence[int]
) -> Site:
    """With the law, the maps of the `mapped` receivers, and the errors that they leave."""
    changes: dict[int, dict[str, Any]] = {}
    for index in family:
        sensor, grid = heard.site.sensors[index], heard.maps.get(index)
        changes[index] = {
            "shared_drift": min(sensor.shared_drift, _OTHER_TAGS),
            "scale_error": min(sensor.scale_error, heard.error / sensor.exponent),
            "noise": shape.noise,
            "drift": shape.drift,
            "hidden_bias": math.hypot(shape.shadow, shape.offset * (grid is None)),
        }
        if index in mapped:
            changes[index]["signal_map"] = grid
    return changed(with_law(site, heard, family), changes)
