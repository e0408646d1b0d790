"""One short ride, as each format spells it. It goes east at 10 m/s, across midnight."""

import json
from datetime import UTC, datetime
from functools import reduce
from operator import xor

from dbs_service.geodesy import Frame

START = 1_709_251_180  # 2024-02-29T23:59:40Z
COUNT, SPEED = 60, 10.0
HOME = Frame(-33.5, -70.25)
RIDE = [(START + k, *(round(d, 7) for d in HOME.to_geodetic(SPEED * k, 0))) for k in range(COUNT)]
KNOTS = SPEED * 3600 / 1852


def date(t, pattern="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(t, UTC).strftime(pattern)


def naive(t):
    return date(t, "%Y-%m-%d %H:%M:%S.000")


def table(header, row, ride=RIDE):
    return "".join(f"{line}\n" for line in (header, *(row(*fix) for fix in ride)))


def points(ride=RIDE, more=""):
    return "".join(
        f'<trkpt lat="{lat}" lon="{lon}"><ele>520</ele><time>{date(t)}</time>{more}</trkpt>\n'
        for t, lat, lon in ride
    )


def gpx(body):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" creator="a test" '
        f'xmlns="http://www.topografix.com/GPX/1/1">\n<metadata><name>File</name>'
        f"<time>2020-01-01T00:00:00Z</time></metadata>\n{body}</gpx>\n"
    )


def trk(body, name="ride"):
    return f"<trk><name>{name}</name><trkseg>\n{body}</trkseg></trk>\n"


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


def minutes(lat, lon):
    north, east = (divmod(abs(angle) * 60, 60) for angle in (lat, lon))
    return f"{north[0]:02.0f}{north[1]:09.6f},S,{east[0]:03.0f}{east[1]:09.6f},W"


def gga(t, lat, lon):
    return sentence(f"GNGGA,{date(t, '%H%M%S')}.00,{minutes(lat, lon)},1,09,0.9,520.0,M,30,M,,")


def rmc(t, lat, lon):
    clock, day = date(t, "%H%M%S.000"), date(t, "%d%m%y")
    return sentence(f"GPRMC,{clock},A,{minutes(lat, lon)},{KNOTS:.3f},090.0,{day},,,A")


def feature(t, lat, lon, **properties):
    geometry = {"type": "Point", "coordinates": [lon, lat, 520]}
    return {"type": "Feature", "geometry": geometry, "properties": {"time": date(t), **properties}}


def collection(features, **members):
    return json.dumps({"type": "FeatureCollection", **members, "features": features})


def rec(t, lat, lon, **more):
    fix = {"_type": "location", "t": "u", "tst": t, "lat": lat, "lon": lon, "acc": 5}
    return f"{date(t + 9)}\t*                 \t{json.dumps(fix | more)}"


MOTION = "<extensions><x:T><x:speed>10</x:speed><x:course>90</x:course></x:T></extensions>"
OPENSKY = "time,icao24,lat,lon,velocity,heading,callsign,baroaltitude,lastposupdate,lastcontact"
MOVEBANK = (
    "event-id,visible,timestamp,location-long,location-lat,ground-speed,heading,"
    "tag-local-identifier,individual-local-identifier,study-local-timestamp"
)

# By name: what it is recognised as, its track, and its text.
FORMATS = {
    "gpx 1.1": ("GPX", "ride", gpx(trk(points(more=MOTION)))),
    "gpx 1.0 with a prefix": (
        "GPX",
        "track",
        '<g:gpx version="1.0" xmlns:g="http://www.topografix.com/GPX/1/0"><g:trk><g:trkseg>'
        + points(more="<course>90</course><speed>10</speed>")
        .replace("<", "<g:")
        .replace("<g:/", "</g:")
        + "</g:trkseg></g:trk></g:gpx>",
    ),
    "nmea": ("NMEA", "track", "".join(gga(*fix) + rmc(*fix) for fix in RIDE)),
    "geojson": (
        "GeoJSON",
        "bike",
        collection([feature(*fix, device="bike", speed=10, course=90) for fix in RIDE]),
    ),
    "geojson lines": (
        "GeoJSON",
        "track",
        "\n".join(json.dumps(feature(*fix, speed_kmh=36, bearing=90)) for fix in RIDE),
    ),
    "movebank": (
        "Movebank",
        "Ada",
        table(MOVEBANK, lambda t, n, e: f'{t},true,{naive(t)},{e},{n},10,90,"7","Ada",{naive(0)}'),
    ),
    "marinecadastre": (
        "MarineCadastre",
        "367000001",
        table(
            "MMSI,BaseDateTime,LAT,LON,SOG,COG,Heading,VesselName,Status",
            lambda t, n, e: f"367000001,{date(t)[:-1]},{n},{e},{KNOTS:.3f},-319.6,511,TUG,0",
        ),
    ),
    "danish ais": (
        "Danish AIS",
        "219000001",
        table(
            "# Timestamp,Type of mobile,MMSI,Latitude,Longitude,SOG,COG,Heading",
            lambda t, n, e: f"{date(t, '%d/%m/%Y %T')},Class A,219000001,{n},{e},{KNOTS},90,7",
        ),
    ),
    "opensky": (
        "OpenSky",
        "4e0123",
        table(OPENSKY, lambda t, n, e: f"{t + 7},4e0123,{n},{e},10,90,AB1  ,520,{t}.0,{t + 6}"),
    ),
    "gnsslogger": (
        "Android GnssLogger",
        "track",
        table(
            "# \n# Raw,utcTimeMillis,TimeNanos\n#\n# Fix,Provider,LatitudeDegrees,LongitudeDegrees,"
            "AltitudeMeters,SpeedMps,AccuracyMeters,BearingDegrees,UnixTimeMillis,SpeedAccuracyMps",
            lambda t, n, e: f"Raw,{t}000,5\nFix,GPS,{n},{e},520,10,4,90,{t}000,0.2",
        ),
    ),
    "google truth": (
        "Google",
        "track",
        table(
            "MessageType,Provider,LatitudeDegrees,LongitudeDegrees,SpeedMps,BearingDegrees,"
            "UnixTimeMillis",
            lambda t, n, e: f"Fix,GT,{n},{e},10,90,{t}000",
        ),
    ),
    "google truth of 2021": (
        "Google",
        "Pixel4",
        table(
            "collectionName,phoneName,millisSinceGpsEpoch,latDeg,lngDeg,speedMps,courseDegree",
            lambda t, n, e: f"run,Pixel4,{t - 315964782}000,{n},{e},10,90",
        ),
    ),
    "gpslogger": (
        "GPSLogger",
        "track",
        table(
            "time,lat,lon,elevation,accuracy,bearing,speed,satellites,provider,timestamp_ms",
            lambda t, n, e: f"{date(t)[:-1]}.000Z,{n},{e},520,4,90,10,9,gps,{t}000",
        ),
    ),
    "owntracks": (
        "OwnTracks",
        "track",
        "\n".join(rec(*fix, vel=36, cog=90) for fix in RIDE),
    ),
    "a date beside a time": (
        "CSV",
        "track",
        table(
            "UTC DATE,UTC TIME,VALID,LATITUDE,N/S,LONGITUDE,E/W,SPEED (km/h),HEADING",
            lambda t, n, e: f"{date(t, '%Y/%m/%d,%T')},SPS,{-n},S,{-e},W,36,90",
        ),
    ),
}
