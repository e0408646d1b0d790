"""`dbsmooth init`: write the config of a new site."""

import shlex
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import unquote, urlsplit

from dbs_service.cli._common import note, option, say
from dbs_service.errors import UserError
from dbs_service.files.atomic import refuse_to_overwrite, write_keeping_backup
from dbs_service.text import quoted


def init(
    sensors: Annotated[
        Path | None,
        option(
            "--sensors",
            help="CSV of sensor, and x, y, z or lat, lon; optionally kind, reference, noise "
            "and heading.",
        ),
    ] = None,
    kind: Annotated[
        str | None,
        option(
            "--kind",
            metavar="KIND",
            help="What the sensors measure: range, rssi, bearing or tdoa, or two as in "
            "bearing+rssi. For fixes, which need no --sensors: position or gnss.",
        ),
    ] = None,
    preset: Annotated[
        list[str] | None,
        option(
            "--preset",
            metavar="NAME",
            help="Take a known source's messages as they are, such as espresense or owntracks. "
            "Repeat it for several.",
        ),
    ] = None,
    companion: Annotated[
        Path | None,
        option(
            "--companion",
            help="The config.yaml of ESPresense-companion: its nodes, floors, rooms, origin, "
            "devices and broker.",
        ),
    ] = None,
    degrees: Annotated[bool, option("--degrees", help="Bearings are in degrees.")] = False,
    clockwise: Annotated[bool, option("--clockwise", help="Bearings count clockwise.")] = False,
    heading: Annotated[
        float | None,
        option(
            "--heading",
            metavar="DEGREES",
            help="Where a bearing of 0 points, clockwise from north (+y). Without it, along +x.",
        ),
    ] = None,
    downward: Annotated[
        bool, option("--downward", help="Elevations count down from the horizontal.")
    ] = False,
    height: Annotated[
        float | None, option("--height", metavar="METRES", help="The tags' height in a 2-D site.")
    ] = None,
    dimensions: Annotated[int, option("--dimensions", metavar="2|3", help="3 tracks z too.")] = 2,
    bounds: Annotated[
        str | None,
        option(
            "--bounds",
            metavar="X0,Y0,X1,Y1",
            help="The lowest and highest corner of where tags can be, each with a z in 3-D.",
        ),
    ] = None,
    origin: Annotated[
        str | None,
        option("--origin", metavar="LAT,LON", help="Where x = 0, y = 0 is, in degrees."),
    ] = None,
    mqtt: Annotated[
        str | None,
        option(
            "--mqtt",
            metavar="URL",
            help="Your broker. Without it, `serve` runs its own, which has no MQTT 5.",
        ),
    ] = None,
    output: Annotated[
        Path, option("--output", "-o", help="The file to write. An old one is kept as a backup.")
    ] = Path("site.toml"),
) -> None:
    """Write a site's config, ready to use."""
    from dbs_service.cli._broker import broker_doubts
    from dbs_service.config.load import build_config
    from dbs_service.config.review import describe_site, doubts
    from dbs_service.config.starter import draft_site, starter_text
    from dbs_service.decode import Decoder
    from dbs_service.files.sensors import kind_fault
    from dbs_service.kinds import FIX_KINDS, kinds_in

    if kind is not None and (fault := kind_fault(kinds_in(kind))):
        raise UserError(f"--kind {fault}")
    kind = kind and "+".join(kinds_in(kind))
    refuse_to_overwrite(output, [sensors, companion])
    house = None
    if companion is not None:
        from dbs_service.config.companion import read_companion

        if sensors is not None or dimensions != 2 or kind not in (None, "rssi", *FIX_KINDS):
            raise UserError(
                "--companion gives a 2-D site with its own sensors and floors; leave out "
                "--sensors, --kind and --dimensions"
            )
        house = read_companion(companion, with_broker=not mqtt)
        mqtt = mqtt or house.url
    switches = {"degrees": degrees, "clockwise": clockwise, "downward": downward}
    convention: dict[str, Any] = {key: True for key, is_on in switches.items() if is_on}
    convention |= {} if heading is None else {"heading": heading}
    presets = [name.strip().lower() for name in preset or ()]
    draft = draft_site(sensors, kind, presets, convention, house)
    if origin is not None and sensors is not None and "origin" in draft.tables["site"]:
        raise UserError(f"{sensors} is in degrees, which sets the origin; leave out --origin")
    draft.place(_site_keys(dimensions, height, bounds, origin))
    draft.tables["mqtt"], password = _broker_keys(mqtt, output) if mqtt else ({}, None)
    config = build_config(draft.tables, f"the site from {companion}" if house else "the new site")
    Decoder(config)
    backup = write_keeping_backup(output, starter_text(config))
    say(f"Wrote {output}: {describe_site(config)}.")
    if backup is not None:
        note(f"The old {output} is kept as {backup}.")
    if password:
        _store_password(output.with_name(draft.tables["mqtt"]["password_file"]), password)
    for line in (*draft.notes, *doubts(config), *broker_doubts(config)):
        note(line)
    say(f"Next: dbsmooth serve {shlex.quote(str(output))}")


def _site_keys(
    dimensions: int, height: float | None, bounds: str | None, origin: str | None
) -> dict[str, Any]:
    if dimensions not in (2, 3):
        raise UserError(f"--dimensions is {dimensions}; give 2 or 3")
    if height is not None and dimensions == 3:
        raise UserError("--height fixes the tags' z, and --dimensions 3 tracks it; give only one")
    keys: dict[str, Any] = {"dimensions": dimensions}
    if height is not None:
        keys["height"] = height
    if bounds is not None:
        corners = _numbers("--bounds", bounds, "0,0,20,10" if dimensions == 2 else "0,0,0,20,10,3")
        keys["bounds"] = [corners[:dimensions], corners[dimensions:]]
    if origin is not None:
        keys["origin"] = _numbers("--origin", origin, "48.1372,11.5756")
    return keys


def _numbers(flag: str, text: str, example: str) -> list[float]:
    count = example.count(",") + 1
    try:
        numbers = [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        numbers = []
    if len(numbers) != count:
        raise UserError(f"{flag} is {quoted(text)}; give {count} numbers, as in {example}")
    return numbers


def _broker_keys(url: str, output: Path) -> tuple[dict[str, str], str | None]:
    """The keys of [mqtt], and the URL's password, which stays out of a file that gets shared."""
    from dbs_service.config import Config
    from dbs_service.endpoints import find_broker

    keys = {"url": str(find_broker(Config(), url))}
    parts = urlsplit("//" + url.strip().split("://", 1)[-1])
    if parts.username:
        keys["username"] = unquote(parts.username)
    if parts.password:
        keys["password_file"] = f"{output.stem}.password"
    return keys, parts.password and unquote(parts.password)


def _store_password(path: Path, password: str) -> None:
    backup = write_keeping_backup(path, password + "\n", mode=0o600)
    note(f"The broker's password is in {path}, which only you can read.")
    if backup is not None:
        note(f"The old one is kept as {backup}.")
