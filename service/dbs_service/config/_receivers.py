"""Checks of how sensors count their angles, and of those that stand for other names."""

from dbs_service.config import Config
from dbs_service.config._faults import KeyFault
from dbs_service.config.tracking import SensorSection
from dbs_service.text import quoted, suggestion

_ANCHORS = ("range", "bearing", "tdoa")


def check_receivers(config: Config) -> None:
    """Raise a `KeyFault` for the first key that its sensor has no use for."""
    taken: dict[str, str] = {}
    for name, sensor in config.sensors.items():
        _check_angles(name, sensor)
        if sensor.kind == "rssi" and sensor.position is None:
            _check_unlisted(config, name)
        if (receiver := sensor.receiver) is None:
            continue
        place = ("sensors", name, "receiver")
        if sensor.kind != "rssi" or sensor.position is None:
            raise KeyFault(place, "is only for a sensor of kind rssi with a position; remove it")
        anchors = [other for other, each in config.sensors.items() if each.kind in _ANCHORS]
        if receiver not in anchors:
            remedy = suggestion(receiver, anchors) if anchors else "remove it"
            raise KeyFault(
                place, f"is {quoted(receiver)}, which is no range, bearing or tdoa sensor; {remedy}"
            )
        if (other := taken.setdefault(receiver, name)) != name:
            raise KeyFault(place, f"is also that of {quoted(other)}; remove one")


def _check_unlisted(config: Config, name: str) -> None:
    is_alone = all(sensor.kind == "rssi" for sensor in config.sensors.values())
    if not is_alone or config.smoother.exchange != "extrinsic":
        raise KeyFault(
            ("sensors", name),
            "takes unlisted receivers, which needs a site of rssi sensors alone and the extrinsic "
            "exchange; remove it and list them",
        )


def _check_angles(name: str, sensor: SensorSection) -> None:
    if sensor.kind == "bearing":
        return
    for key in ("degrees", "clockwise", "heading", "downward"):
        if (value := getattr(sensor, key)) is not None and value is not False:
            raise KeyFault(
                ("sensors", name, key), "is only for a sensor of kind bearing; remove it"
            )
