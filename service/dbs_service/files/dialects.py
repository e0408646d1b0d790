"""What the programs that write tracks call their columns, and what they leave unsaid.

Titles are matched without case, spaces or punctuation, so `location-lat` is also `location.lat`.
In each list the first title that a file has is used. A unit follows its title after a colon.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Dialect:
    """A format's own titles, which come before the common ones.

    A table is in this dialect if it has a title for each group in `signature`. `utc` says whether
    a date with no zone is in UTC by the format's definition, or unless the user names a zone.
    `epoch` is when its clock read 0. `single` says that the format is meant for one mover.
    """

    name: str
    signature: tuple[str, ...] = ()
    titles: Mapping[str, str] = field(default_factory=dict)
    ignored: str = ""
    utc: Literal["always", "usually"] | None = None
    epoch: float = 0.0
    single: bool = False
    day_first: bool = False


COMMON_TITLES = {
    "t": "datetime utctime:utc utcdatetime:utc gpstime fixtime recordedattime recordedat "
    "unixtime epoch tst ts date utc:utc",
    "track": "trackid tagid deviceid vehicleid vehicle vehicleref animalid individualid vesselid "
    "shipid aircraftid imei trajectoryid trajid trackfid",
    "lat": "gpslat gpslatitude positionlat decimallatitude",
    "lon": "long gpslon gpslng gpslongitude positionlong decimallongitude",
    "alt": "ele",
    "accuracy": "horizontalaccuracy hacc",
    "speed": "groundspeed gpsspeed speedoverground sog velocity vel",
    "course": "cog courseoverground bearing heading",
    "hdop": "gpshdop",
    "elevation": "elevationangle",
    "rssi": "signalstrength rss",
}
"""Titles that mean the same in any table of readings, fixes or truth."""

VALUE_TITLES = {
    **dict.fromkeys(("azimuth", "azimuthangle", "azi", "az", "aoa", "angle", "bearing"), "bearing"),
    **dict.fromkeys(("range", "distance", "dist"), "range"),
    "tdoa": "tdoa",
}
"""Titles that stand for `value`, for one kind of sensor, in a table with neither that nor fixes."""

QUALIFIERS = {
    "date": "date utcdate",
    "valid": "valid",
    "provider": "provider",
    "tag": "",
    "n/s": "ns",
    "e/w": "ew",
}
"""Columns that complete a time or a place, cast doubt on it, or stand in for the track."""

PLAIN = Dialect("CSV")

MOVEBANK = Dialect(
    "Movebank",
    ("locationlat", "locationlong"),
    {
        "t": "timestamp",
        "track": "individuallocalidentifier individualid",
        "tag": "taglocalidentifier tagid",
        "lat": "locationlat",
        "lon": "locationlong",
        "alt": "heightabovemsl heightaboveellipsoid",
        "accuracy": "locationerrornumerical eobshorizontalaccuracyestimate",
        "speed": "groundspeed:m/s",
        "course": "heading:deg",
        "valid": "visible",
    },
    utc="always",
)

_AIS_TITLES = {
    "t": "basedatetime timestamp time",
    "track": "mmsi sourcemmsi",
    "speed": "sog:knots speedoverground:knots",
    "course": "cog:deg courseoverground:deg",
}
# A ship's heading is where its bow points, and its accuracy is a flag.
_NOT_AIS = "heading accuracy"
AIS = (
    Dialect("MarineCadastre AIS", ("mmsi", "basedatetime"), _AIS_TITLES, _NOT_AIS, "always"),
    Dialect(
        "Danish AIS", ("mmsi", "typeofmobile"), _AIS_TITLES, _NOT_AIS, "usually", day_first=True
    ),
    Dialect("AIS", ("mmsi sourcemmsi",), _AIS_TITLES, _NOT_AIS, "usually"),
)

OPENSKY = Dialect(
    "OpenSky",
    ("icao24",),
    {
        "t": "lastposupdate timeposition lastposition time timestamp",
        "track": "icao24",
        "alt": "geoaltitude baroaltitude",
        "speed": "velocity:m/s",
        "course": "heading:deg truetrack:deg track:deg",
    },
    ignored="altitude",  # Libraries that write this title give feet.
    utc="usually",
)

_ANDROID_TITLES = {
    "t": "unixtimemillis:ms utctimeinms:ms utctimemillis:ms",
    "track": "tripid",
    "lat": "latitudedegrees",
    "lon": "longitudedegrees",
    "alt": "altitudemeters",
    "accuracy": "accuracymeters",
    "speed": "speedmps:m/s speed:m/s",
    "course": "bearingdegrees:deg bearing:deg",
}
GNSSLOGGER = Dialect("Android GnssLogger", (), _ANDROID_TITLES, single=True)

_DECIMETER = Dialect(
    "Google's ground truth", ("latitudedegrees", "unixtimemillis"), _ANDROID_TITLES, single=True
)
_DECIMETER_2021 = Dialect(
    "Google's ground truth",
    ("millissincegpsepoch", "latdeg"),
    {
        "t": "millissincegpsepoch:ms",
        "track": "phone phonename",
        "lat": "latdeg",
        "lon": "lngdeg",
        "alt": "heightabovewgs84ellipsoidm",
        "speed": "speedmps:m/s",
        "course": "coursedegree:deg",
    },
    epoch=315_964_800 - 18,  # GPS time began in 1980, and since 2017 is 18 s ahead of UTC.
    single=True,
)

_GPSLOGGER = Dialect(
    "GPSLogger",
    ("time", "lat", "lon", "elevation", "accuracy", "bearing", "speed"),
    {"t": "time", "alt": "elevation", "speed": "speed:m/s", "course": "bearing:deg"},
    single=True,
)

OWNTRACKS = Dialect(
    "OwnTracks Recorder",
    ("tst", "acc vel tid"),
    {"t": "tst", "accuracy": "acc", "speed": "vel:km/h", "course": "cog:deg"},
    ignored="t",  # What made the phone report.
    single=True,
)

GPX = Dialect(
    "GPX",
    titles={
        "accuracy": "accuracy hacc accuracyhorizontal",
        "speed": "speed:m/s",
        "course": "course:deg bearing:deg",
        "valid": "fix",
    },
    utc="always",
)
NMEA = Dialect("NMEA 0183", titles={"speed": "speed:knots", "course": "course:deg"}, single=True)

TOLD_BY_TITLES = (MOVEBANK, *AIS, OPENSKY, _DECIMETER, _DECIMETER_2021, _GPSLOGGER, OWNTRACKS)
