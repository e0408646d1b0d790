"""A house, from the `config.yaml` of ESPresense-companion."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

from dbs_service.config.storeys import Tables, identifier, read_storeys
from dbs_service.errors import UserError
from dbs_service.files.outline import Entry, read_outline
from dbs_service.text import conceal, listed

HEIGHT = 1.0
"""A pocket, a wrist or a table, in metres above the floor."""

_SHORTEST_IDLE = 70.0  # Some devices advertise only once a minute.


@dataclass
class House:
    """The tables of a config, the nodes that are not to be heard, and the broker with its login."""

    tables: dict[str, Any] = field(default_factory=dict)
    unused_nodes: list[str] = field(default_factory=list)
    url: str | None = field(default=None, repr=False)
    notes: list[str] = field(default_factory=list)


def read_companion(path: Path, *, with_broker: bool = True) -> House:
    """Read the file. The companion's x, y and z stay as they are."""
    root, house = read_outline(path), House()
    if not root or not isinstance(root.node and root.node.value, list) or not root["nodes"]:
        raise UserError(f"{path} lists no nodes; give the config.yaml of ESPresense-companion")
    floors, zones, levels = read_storeys(root["floors"], house.notes)
    house.tables = {
        "site": {"height": HEIGHT} | _place(root["gps"]),
        "sensors": _sensors(root["nodes"], levels, house),
        "floors": floors,
        "zones": zones,
        "names": _names(root, house.notes),
    }
    if (away := root["away_timeout"].number()) is not None:
        house.tables["tracks"] = {"idle": max(away, _SHORTEST_IDLE)}
    if prefix := root["mqtt"]["discovery_topic"].text():
        house.tables["output"] = {"discovery_prefix": prefix}
    if with_broker:
        house.url = _url(root["mqtt"], house.notes)
    return house


def _place(gps: Entry) -> dict[str, Any]:
    """The companion turns its y axis clockwise from north by `rotation`, as a site does."""
    latitude, longitude = gps["latitude"].number(), gps["longitude"].number()
    if not latitude and not longitude:
        return {}
    if latitude is None or longitude is None or abs(latitude) > 90 or abs(longitude) > 180:
        gps.refuse("is not on Earth; give a latitude and a longitude, in degrees")
    elevation, rotation = gps["elevation"].number(), gps["rotation"].number() or 0.0
    origin = [latitude, longitude] if elevation is None else [latitude, longitude, elevation]
    return {"origin": origin, "rotation": rotation if abs(rotation) <= 360 else rotation % 360}


def _sensors(nodes: Entry, levels: dict[str, float], house: House) -> Tables:
    sensors: Tables = {}
    left_out: dict[str, list[str]] = {}
    for node in nodes:
        name = identifier(node)
        faults = {
            "are disabled": not node["enabled"].switch(True),
            "move": not node["stationary"].switch(True),
            "have no point": not node["point"],
        }
        if fault := next(filter(faults.get, faults), None):
            left_out.setdefault(fault, []).append(name)
            continue
        if name.casefold() in map(str.casefold, sensors):
            node.refuse("has the id of an earlier node; give it another, or remove it")
        position = node["point"].point()
        if len(position) == 2:
            own = [levels.get(floor.text().casefold()) for floor in node["floors"]]
            level = next((level for level in own if level is not None), None)
            if level is None and len(set(levels.values())) > 1:
                node["point"].refuse("has no z; write [x, y, z]")
            position.append(HEIGHT + (min(levels.values(), default=0) if level is None else level))
        sensors[name] = {"kind": "rssi", "position": position}
    if not sensors:
        nodes.refuse("has none that is enabled, stationary and has a point; add one")
    for fault, names in left_out.items():
        house.notes.append(f"Nodes that {fault} are left out: {listed(names)}.")
        house.unused_nodes += [name for name in names if name not in sensors]
    return sensors


def _names(root: Entry, notes: list[str]) -> dict[str, list[str]]:
    """Globs by id and by name. An identity key is a secret, so only its digest is written."""
    names: dict[str, list[str]] = {}
    for source, key in (("devices", "allow"), ("exclude_devices", "ignore")):
        for device in root[source]:
            for field_name, suffix in (("id", ""), ("name", "_named")):
                if not (pattern := conceal(device[field_name].text())):
                    continue
                wider = re.sub(r"\[[^\]]+\]", "?", pattern)
                if wider != pattern:
                    notes.append(f"On line {device.line}, each [...] now stands for any character.")
                names.setdefault(key + suffix, []).append(wider)
    if not names.keys() & {"allow", "allow_named"}:
        notes.append("No devices are listed, so all are followed; choose some under [names].")
    return {key: list(dict.fromkeys(patterns)) for key, patterns in names.items()}


def _url(mqtt: Entry, notes: list[str]) -> str | None:
    if not (host := mqtt["host"].text()):
        notes.append(
            "No broker is named, as the companion then asks Home Assistant for its own. Give that "
            "one with --mqtt mqtt://USER:PASSWORD@HOST."
        )
        return None
    is_secure, port = mqtt["ssl"].switch(False), mqtt["port"].number()
    if not re.fullmatch(r"[\w.-]+|\[?[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.]*\]?", host):
        mqtt["host"].refuse("is no host; give only its name or address, or add --mqtt")
    if port is not None and (port % 1 or not 0 < port < 65536):
        mqtt["port"].refuse("is no port; give one such as 1883")
    if is_secure and (mqtt["insecure"].switch(False) or mqtt["ca_cert_path"]):
        notes.append("The broker's certificate is checked; name its authority as mqtt.ca_file.")
    secrets = []
    for key in ("username", "password"):
        secrets.append("" if mqtt[key].is_tagged else quote(mqtt[key].exact(), safe=""))
        if mqtt[key].is_tagged:
            notes.append(f"The broker's {key} is kept elsewhere; set DBSMOOTH_MQTT_{key.upper()}.")
    login = f"{secrets[0]}:{secrets[1]}@" if secrets[0] else ""
    address = f"[{host.strip('[]')}]" if ":" in host else host
    return f"mqtt{'s' * is_secure}://{login}{address}{f':{port:.0f}' if port else ''}"
