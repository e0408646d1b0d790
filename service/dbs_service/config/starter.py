"""The config that `init` writes: what the user gave, with the defaults shown as comments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dbs_service.config import Config, resolve
from dbs_service.config.presets import Preset, load_preset
from dbs_service.config.write import config_text, toml_value
from dbs_service.errors import UserError
from dbs_service.files.sensors import read_sensors
from dbs_service.kinds import FIX_KINDS
from dbs_service.text import quoted

if TYPE_CHECKING:
    from dbs_service.config.companion import House

_HEADING = """\
A dbsmooth site. Lengths are in metres and times in seconds; x is east, y north and z up.
A key that is commented out shows its default. After an edit, run `dbsmooth check` on this file."""

_SITE = {
    "height": "of the tags",
    "bounds": "the lowest and the highest corner of where tags can be",
    "origin": "latitude and longitude of x = 0, y = 0",
    "rotation": "degrees that y points clockwise from north",
}
_SMOOTHER = {
    "step": "between estimates",
    "lag": "of hindsight in a smoothed estimate",
    "period": "between backward passes",
}
_UNLISTED = {
    True: "for fixes from any sensor not listed",
    False: "for any gateway not listed, if its readings say where it is",
}
_MOTION = {"noise": "m/s of change in velocity over one second"}
_LAW = {"noise": "deviation of a reading's error", "drift": "deviation of a sensor's slow offset"}
_RSSI = {"power": "dBm at 1 m", "exponent": "of the path loss"}


@dataclass
class Draft:
    """The tables of a new config, and the choices made for the user, to be told to them."""

    tables: dict[str, Any] = field(default_factory=lambda: {"site": {}, "sensors": {}})
    notes: list[str] = field(default_factory=list)

    def place(self, keys: Mapping[str, Any]) -> None:
        """Set keys of [site]. Gateways in degrees cannot join others in metres with no origin."""
        self.tables["site"] |= keys
        sensors = self.tables["sensors"]
        is_local = "origin" not in self.tables["site"] and any(
            "position" in s for s in sensors.values()
        )
        if is_local and sensors.get(resolve.ANY_SENSOR) == {"kind": "rssi"}:
            del sensors[resolve.ANY_SENSOR]
            self.notes.append("Only listed gateways count. With --origin, so would any other.")


def draft_site(
    sensors: Path | None,
    kind: str | None,
    preset_names: Sequence[str],
    convention: Mapping[str, Any] | None = None,
    house: "House | None" = None,
) -> Draft:
    """The sensors and inputs of a new site. `convention` has the keys of its bearing sensors."""
    presets = {name: load_preset(name) for name in ["espresense"] * bool(house) + [*preset_names]}
    draft = Draft()
    if house is not None:
        draft = Draft(house.tables, house.notes)
    elif sensors is not None:
        wanted = [kind, *(preset.kind for preset in presets.values())]
        usual = next((k for k in wanted if k and k not in FIX_KINDS), kind)
        listing = read_sensors(sensors, usual, convention)
        draft.tables["sensors"] = listing.sensors
        _choose_references(draft)
        if listing.origin is not None:
            draft.tables["site"]["origin"] = listing.origin
            draft.notes.append("Positions are now in metres east and north of the first sensor.")
    elif kind is not None and kind not in FIX_KINDS:
        raise UserError(f"--kind {kind} needs --sensors, a CSV file with the columns sensor,x,y,z")
    elif kind is None and not presets:
        raise UserError(
            "say what feeds the site: --sensors FILE --kind KIND, or --kind gnss, or --preset NAME"
        )
    _describe_bearings(draft, convention or {})
    for name, preset in presets.items():
        _add_preset(draft, name, preset)
    _keep_gateways_apart(draft, kind)
    if kind in FIX_KINDS:
        draft.tables["sensors"].setdefault(resolve.ANY_SENSOR, {"kind": kind})
    if house is not None and house.unused_nodes:
        unless = presets["espresense"].input.unless
        assert isinstance(unless, dict)
        draft.tables["inputs"][0]["unless"] = unless | {"room": house.unused_nodes}
    return draft


def _keep_gateways_apart(draft: Draft, kind: str | None) -> None:
    """Only a site of signal strengths alone can take gateways that it does not list."""
    sensors = draft.tables["sensors"]
    kinds = [keys["kind"] for keys in sensors.values()]
    is_mixed = kind in FIX_KINDS or set(kinds) != {"rssi"}
    if not is_mixed or sensors.get(resolve.ANY_SENSOR) != {"kind": "rssi"}:
        return
    if kinds.count("rssi") == 1:
        raise UserError(
            "beside other kinds of sensor, gateways must be listed: give --sensors, a CSV file of "
            "sensor,lat,lon in which sensor is each gateway's id"
        )
    del sensors[resolve.ANY_SENSOR]
    draft.notes.append("Beside other kinds of sensor, only listed gateways count.")


def _describe_bearings(draft: Draft, convention: Mapping[str, Any]) -> None:
    """A wrong convention gives a plausible track in the wrong place, so it is spelt out."""
    bearings = [keys for keys in draft.tables["sensors"].values() if keys["kind"] == "bearing"]
    if convention and not bearings:
        raise UserError(f"--{next(iter(convention))} is only for sensors of kind bearing")
    ways = dict.fromkeys(
        f"{'degrees' if keys.get('degrees') else 'radians'} "
        f"{'' if keys.get('clockwise') else 'anti'}clockwise from "
        + ("the sensor's heading, which is clockwise from +y" if "heading" in keys else "+x")
        for keys in bearings
    )
    if ways:
        draft.notes.append(
            f"Bearings are read as {', or '.join(ways)}. To change that, see --degrees, "
            "--clockwise and --heading."
        )


def _choose_references(draft: Draft) -> None:
    """A tdoa sensor with no reference gets the one that others name, or else the first."""
    tdoa = {name: keys for name, keys in draft.tables["sensors"].items() if keys["kind"] == "tdoa"}
    named = dict.fromkeys(keys["reference"] for keys in tdoa.values() if "reference" in keys)
    lacking = [name for name, keys in tdoa.items() if "reference" not in keys]
    usual = next(iter(named or tdoa), "")
    for name in lacking:
        tdoa[name]["reference"] = name if name in named else usual
    if any(name not in named for name in lacking):
        draft.notes.append(
            f"Time differences are taken against {quoted(usual)}, unless a reading names its own "
            "`reference`. To choose another sensor, add such a column here."
        )


def _add_preset(draft: Draft, name: str, preset: Preset) -> None:
    tables = draft.tables
    if preset.sensors and not any(s["kind"] == preset.kind for s in tables["sensors"].values()):
        raise UserError(
            f"--preset {name} needs sensors of kind {preset.kind}: give --sensors, a CSV file of "
            f"sensor,x,y,z or sensor,lat,lon in which sensor is {preset.sensors}"
        )
    first = tables.setdefault("inputs", [{"preset": name}])[0]["preset"]
    if name != first:
        tables["inputs"].append({"preset": name})
    for section, keys in preset.config.items():
        if name == first or section in ("sensors", "kinds"):
            given = tables.get(section, {})
            tables[section] = given | keys | given
        kept = tables.get(section, {})
        if (
            name != first
            and section != "sensors"
            and any(kept.get(key) != value for key, value in keys.items())
        ):
            draft.notes.append(f"To give [{section}] the values that suit {name}, name it first.")


def starter_text(config: Config) -> str:
    """The file's text. Uncommenting a default changes nothing."""
    remarks: dict[tuple[str, ...], list[str]] = {}

    def show(place: tuple[str, ...], given: object, usual: object, keys: dict[str, str]) -> None:
        for key, meaning in keys.items():
            if getattr(given, key, None) is not None:
                remarks[*place, key] = [meaning]
            else:
                value = toml_value(getattr(usual, key))
                remarks.setdefault(place, []).append(f"{key} = {value}  # {meaning}")

    site = resolve.site(config)
    remarks.update({("site", key): [meaning] for key, meaning in _SITE.items()})
    if config.floors:
        remarks["site", "height"] = ["of the tags, above their floor"]
    if not config.site.height and config.site.dimensions == 2 and not _only_fixes(config):
        show(("site",), None, site, {"height": _SITE["height"]})
    show(("smoother",), config.smoother, resolve.timing(config), _SMOOTHER)
    if site.motion.ladder:
        remarks["motion",] = ["Each track learns how it moves, unless you set `noise` here."]
    else:
        show(("motion",), config.motion, site.motion, _MOTION)
    for section, law in zip(config.sensors.values(), site.sensors, strict=True):
        place = ("kinds", section.kind)
        if section.noise is None and place not in remarks:
            keys = _LAW | (_RSSI if section.kind == "rssi" else {})
            if law.adaptation > 1.0 and section.kind not in config.kinds:
                remarks[place] = ["Each track learns its sensors' errors. `noise` sets their size."]
            else:
                show(place, config.kinds.get(section.kind), law, keys)
    for name, section in config.sensors.items():
        if name == resolve.ANY_SENSOR:
            remarks["sensors", name, "kind"] = [_UNLISTED[section.kind in FIX_KINDS]]
        remarks["sensors", name, "receiver"] = ["whose readings carry this sensor's `rssi`"]
    return config_text(config, _HEADING, remarks)


def _only_fixes(config: Config) -> bool:
    return all(sensor.kind in FIX_KINDS for sensor in config.sensors.values())
