"""A valid config in a few lines, and the things in it that will cost accuracy."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dbs_service.config import Config, resolve
from dbs_service.kinds import FIX_KINDS
from dbs_service.text import counted, printable, quoted

_FLAT_SHARE = 0.01
_REACH = 2.0  # In sizes of the bounds, or of the sensors' box if that is larger.


def describe_site(config: Config) -> str:
    """Such as `2-D, 4 range sensors, gnss fixes`."""
    if config.model is not None:
        return f"the model {printable(config.model.factory)}"
    listed = [s for s in config.sensors.values() if s.position or s.kind in FIX_KINDS]
    kinds = Counter(sensor.kind for sensor in listed)
    sources = (
        f"{kind} fixes" if kind in FIX_KINDS else counted(count, f"{kind} sensor")
        for kind, count in kinds.items()
    )
    places = {"floor": len(config.floors), "zone": len(resolve.zones(config))}
    return ", ".join(
        (
            f"{config.site.dimensions}-D",
            *sources,
            *["rssi from unlisted gateways"] * (len(listed) < len(config.sensors)),
            *(counted(count, noun) for noun, count in places.items() if count),
        )
    )


def doubts(config: Config) -> Iterator[str]:
    """Remarks on a config that works, but likely not as its user hopes."""
    for note in resolve.settings(config).unused_options(marginals_only=True):
        yield f"Under [smoother], {note}."
    site = config.site
    kinds = {sensor.kind for sensor in config.sensors.values()}
    if config.model is not None or kinds <= set(FIX_KINDS):
        return
    if "gnss" in kinds and site.origin is None:
        yield "Satellite fixes cannot be placed among the sensors until [site] has an origin."
    for name, law in zip(config.sensors, resolve.site(config).sensors, strict=True):
        if config.sensors[name].degrees and max(law.noise, abs(law.drift)) >= 1:
            yield f"The errors of {quoted(name)} are read as radians, though its readings are not."
            break
    places = np.array([s.position[:2] for s in config.sensors.values() if s.position])
    if site.bounds is not None and len(places):
        low, high = (np.array(corner[:2]) for corner in site.bounds)
        reach = _REACH * max(np.ptp(places, axis=0).max(), (high - low).max())
        if np.linalg.norm(places - np.clip(places, low, high), axis=1).min() > reach:
            yield "The bounds under [site] lie far from every sensor. Check their unit and order."
    if resolve.ANY_SENSOR in config.sensors and config.sensors[resolve.ANY_SENSOR].kind == "rssi":
        if len(config.sensors) > 1 and site.origin is None:
            yield "Unlisted gateways cannot be placed among the others until [site] has an origin."
    elif kinds <= {"range", "rssi", "tdoa"} and site.bounds is None:
        points = np.array([s.position[: site.dimensions] for s in resolve.site(config).sensors])
        spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        span = int(np.sum(spread > max(_FLAT_SHARE * spread[0], 1e-9)))
        if span == 0:
            yield "The sensors lie at one point, so they give no direction. Add one elsewhere."
        elif span < site.dimensions:
            shape = ("on one line", "in one plane")[span - 1]
            yield (
                f"The sensors lie {shape}, so a tag and its mirror image read the same. Add a "
                "sensor elsewhere, or set bounds under [site] to rule one out."
            )
