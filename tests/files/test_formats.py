"""Each format of track file, and the traps that its writers set."""

import gzip
import json
import time
from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dbs_service.errors import UserError
from dbs_service.files import column, source
from dbs_service.files.iso import iso_seconds
from dbs_service.files.readings import read_readings
from dbs_service.files.truth import read_truth
from dbs_service.timestamps import parse_time, time_zone
from tests.files import samples
from tests.files.samples import COUNT, FORMATS, RIDE, START, gga, gpx, points, rmc, sentence, trk
from tests.files.test_readings import SEEDED

FAILED, UNTIMED = "failed fix(es)", "point(s) with no time"


def assert_is_the_ride(readings, ride=RIDE):
    found = [(reading.t, reading.lat, reading.lon) for reading in readings]
    np.testing.assert_allclose(found, ride, rtol=0, atol=2e-8)


@pytest.mark.parametrize("packed", [False, True], ids=["plain", "gzipped"])
@pytest.mark.parametrize(("name", "track", "text"), FORMATS.values(), ids=FORMATS)
def test_each_format_is_told_by_its_content(save, caplog, name, track, text, packed):
    path = save(gzip.compress(text.encode()) if packed else text, "data")
    recording = read_readings(path)
    assert recording.recognised.startswith(name) and set(recording.tracks) == {track}
    assert_is_the_ride(recording.readings)
    motion = [(reading.speed, reading.course) for reading in recording.readings]
    np.testing.assert_allclose(motion, [(10, 90)] * COUNT, atol=1e-3)
    truth = read_truth(path)[track]
    np.testing.assert_allclose(np.column_stack((truth.t, truth.latlon)), RIDE, rtol=0, atol=2e-8)
    assert (recording.skipped, caplog.text) == (0, "")


@pytest.mark.parametrize("text", [text for *_, text in FORMATS.values()], ids=FORMATS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_blocks_line_ends_and_encodings_change_nothing(save, monkeypatch, text, encoding):
    whole = read_readings(save(text)).readings
    monkeypatch.setattr(source, "_BLOCK", 601)
    monkeypatch.setattr(column, "_LOOSE_CELLS", 0)
    text = text.replace("\r", "").replace("\n", "\r\n")
    assert read_readings(save(text.encode(encoding))).readings == whole


def test_a_zone_is_used_only_where_the_format_states_none(save):
    def first(text):
        return read_readings(save(text), time_zone("+02:00")).readings[0].t - START

    assert first(FORMATS["movebank"][2]) == first(FORMATS["marinecadastre"][2]) == 0
    assert first(FORMATS["gpx 1.1"][2].replace("Z<", "<")) == 0
    assert first(FORMATS["gpslogger"][2].replace("Z,", ",")) == -7200


def test_gpx_has_a_track_for_each_trk_and_counts_what_has_no_time(save):
    untimed = '<trkpt lat="1" lon="2"/><trkpt lat="1" lon="3"><time></time></trkpt>'
    body = (
        '<wpt lat="5" lon="5"><time>2020-01-01T00:00:00Z</time><name>Inn</name></wpt>'
        + trk(points(RIDE[:9]) + untimed + "</trkseg><trkseg>" + points(RIDE[9:]), "A &amp; B")
        + trk(untimed * 100, "planned")
        + trk(points([(START, 1, k) for k in range(3)]), "saved")
        + trk(points([(0, 1, 1)]) + points(RIDE[:2], "<fix>none</fix>"), "lost")
        + trk(points(RIDE[:2], "<name>point</name>"), "<![CDATA[A & B]]>")
        + trk(points(RIDE[:3]), "")
    )
    recording = read_readings(save(gpx(body)))
    tracks = recording.by_track()
    assert {n: len(r) for n, r in tracks.items()} == {"A & B": COUNT, "A & B (5)": 2, "track 6": 3}
    assert_is_the_ride(tracks["A & B"])
    assert recording.passed_over == {UNTIMED: 206, FAILED: 2, "waypoint(s)": 1}
    assert tracks["A & B"][0].alt == 520


def test_gpx_in_its_declared_code_page_and_cut_short(save, caplog):
    text = gpx(trk(points(), "Юг")).replace("UTF-8", "windows-1251")
    recording = read_readings(save(text.encode("cp1251")[:-60]))
    assert_is_the_ride(recording.by_track()["Юг"], RIDE[:-1])
    assert "cut short" in caplog.text


def test_nmea_among_binary_with_damage_no_fix_and_few_dates(save):
    lines = [gga(*fix) + (rmc(*fix) if k == 40 else "") for k, fix in enumerate(RIDE)]
    lines[5] = lines[5].replace("3330", "3340").replace("3329", "3349")
    lines[6] = lines[6][:30]
    lines[7] = sentence("GPRMC,235947.00,V,3000.0,S,07000.0,W,,,060180,,,N")
    lines[8] = sentence("GPGGA,235948.00,3000.0,S,07000.0,W,0,00,99.99,,,,,,")
    waiting = sentence("GPGGA,,,,,,0,00,99.99,,,,,,") + sentence("GPRMC,,V,,,,,,,,,,N")
    data = b"\0\1" * 100 + b"\xb5b\x01\xff$\x00".join(s.encode() for s in (waiting * 99, *lines))
    recording = read_readings(save(data))
    assert_is_the_ride(recording.readings, RIDE[:5] + RIDE[9:])
    assert recording.passed_over == {FAILED: 101, "damaged sentence(s)": 2}
    assert (recording.readings[0].hdop, recording.readings[0].alt) == (0.9, 520)


def test_nmea_takes_its_date_from_zda_or_says_that_it_has_none(save, caplog):
    lines = [gga(*fix) + sentence("GPVTG,90.0,T,,M,19.438,N,36.0,K,A") for fix in RIDE]
    readings = read_readings(
        save(sentence("GPZDA,235940.00,29,02,2024,,") + "".join(lines))
    ).readings
    assert_is_the_ride(readings)
    assert readings[0].speed == pytest.approx(10, abs=1e-3) and not caplog.text
    times = [reading.t for reading in read_readings(save("".join(lines))).readings]
    assert times == list(range(86380, 86380 + COUNT)) and "gives the date" in caplog.text


def test_movebank_may_be_mostly_failed_fixes(save):
    text = FORMATS["movebank"][2] + f"1,true,{samples.naive(START)},,,,,7,Ada,\n" * 500
    text += (
        f"1,false,{samples.naive(START)},5,5,,,7,Ada,\n1,true,{samples.naive(START)},5,5,,,7,,\n"
    )
    for spelling in (text, text.replace("-l", ".l").replace("l-i", "l.i")):
        recording = read_readings(save(spelling))
        assert_is_the_ride(recording.readings)
        assert sorted(recording.passed_over.values()) == [1, 1, 500]


def test_movebank_tags_stand_in_for_animals_that_are_not_named(save):
    assert set(read_readings(save(FORMATS["movebank"][2].replace('"Ada"', ""))).tracks) == {"7"}


@pytest.mark.parametrize("spelling", ["367000001.0", '"367,000,001"'])
def test_an_mmsi_that_passed_through_a_spreadsheet(save, spelling):
    text = FORMATS["marinecadastre"][2].replace("367000001", spelling, 9)
    assert set(read_readings(save(text)).tracks) == {"367000001"}


def test_ais_codes_for_unknown(save):
    text = "Time,MMSI,LAT,LON,SOG,COG\n" + "".join(
        f"2024-01-01 00:00:0{k},1,{rest}\n"
        for k, rest in enumerate(("91,181,0,0", "5,181,0,0", "5,5,102.3,360", "5,5,-0.1,-49.6"))
    )
    recording = read_readings(save(text))
    assert [(r.speed, r.course) for r in recording.readings] == [(None, None)] * 2
    assert recording.passed_over == {FAILED: 2}


def test_opensky_repeats_a_stale_position(save):
    t, lat, lon = RIDE[-1]
    text = FORMATS["opensky"][2] + f"{t + 20},4e0123,,,,,,,,{t}\n"
    text += "".join(f"{t + k},4e0123,{lat},{lon},10,90,,,{t},{t + k}\n" for k in (10, 20))
    recording = read_readings(save(text))
    assert_is_the_ride(recording.readings)
    assert recording.passed_over == {"stale position(s)": 2, FAILED: 1}


def test_an_old_gnsslogger_log_with_sentences_and_a_network_fix(save):
    text = "# Fix,Provider,Latitude,Longitude,Altitude,Speed,Accuracy,(UTC)TimeInMs\n"
    text += f"NMEA,{gga(*RIDE[0]).strip()},1\nFix,network,1.5,2.5,0,0,30,{START}500\n"
    (reading,) = read_readings(save(text)).readings
    assert (reading.t, reading.lat, reading.accuracy, reading.speed) == (START + 0.5, 1.5, 30, None)


def test_owntracks_has_other_records_and_unknown_motion(save):
    lines = [samples.rec(*RIDE[0], vel=-1, cog=-1), samples.rec(*RIDE[1], _type="transition")]
    lines += [f'{samples.date(START)}\tlwt   \t{{"_type":"lwt"}}', lines[0][:-9]]
    recording = read_readings(save("\n".join(lines)))
    assert [(r.t, r.speed, r.course, r.accuracy) for r in recording.readings] == [
        (START, None, None, 5)
    ]
    assert recording.skipped == 3


def test_geojson_lines_with_times_and_features_without(save):
    line = {"type": "LineString", "coordinates": [[lon, lat] for _, lat, lon in RIDE]}
    times = {"name": "ride", "coordinateProperties": {"times": [t * 1000 for t, *_ in RIDE]}}
    features = [
        {"type": "Feature", "geometry": line, "properties": times},
        {"type": "Feature", "geometry": line, "properties": None},
        {"type": "Feature", "geometry": None, "properties": {"time": 5, "speed": float("nan")}},
        samples.feature(0, 1, 1, time=None),
    ]
    recording = read_readings(save(samples.collection(features)))
    assert_is_the_ride(recording.by_track()["ride"])
    assert recording.skipped == recording.passed_over.total() == 3


ENTITIES = '<!DOCTYPE gpx [<!ENTITY a "aa"><!ENTITY b SYSTEM "other.txt">]><gpx>&a;&b;</gpx>'
MERCATOR = {"type": "name", "properties": {"name": "EPSG:3857"}}
REFUSED = {
    "KML": '<?xml version="1.0"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"></kml>',
    "TCX": '<?xml version="1.0"?><TrainingCenterDatabase></TrainingCenterDatabase>',
    "FIT": b"\x0e\x10\x00\x08\x00\x00\x00\x00.FIT\x00\x00",
    "Parquet": b"PAR1\x15",
    "shapefile": b"\0\0\x27\x0a" + bytes(40),
    "tar archive": gzip.compress(bytes(257) + b"ustar\0"),
    "AIVDM": "!AIVDM,1,1,,A,100000000000000000000000000,0*00\n",
    "Google Timeline": json.dumps({"locations": [{"latitudeE7": 1}]}),
    "IGC": "AXXX001\nHFDTE010124\nB1200004800000N01100000EA0050000500\n",
    "HTML": "<!DOCTYPE html>\n<html>Not found</html>",
    "binary": bytes(range(1, 256)) + bytes(9),
    "entities": ENTITIES,
    "line 4: the GPX is broken": gpx(trk(points(), "A & B")),
    "only 2 points with no time": gpx(trk('<trkpt lat="1" lon="2"/>' * 2)),
    "only 1 point of a planned route": gpx('<rte><rtept lat="1" lon="2"/></rte>'),
    "EPSG:3857": samples.collection([samples.feature(*RIDE[0])], crs=MERCATOR),
    "broken GeoJSON": FORMATS["geojson"][2][:-20],
    "no Fix rows": "# Fix,Provider,Latitude,Longitude,UnixTimeMillis\nRaw,1\n",
    "gzip that was cut short": gzip.compress(FORMATS["nmea"][2].encode())[:-30],
    "nested deeper than the limit of 64": gpx("<a>" * 64),
    "limit of 64 levels": '{"type":"Feature","a":"]]]\\"]]","b":' + "[" * 64,
    "line 2: the line is longer than the limit": "t,lat,lon\n" + "1" * 2**21,
    "a tag or a value longer": gpx('<trk a="' + "1" * 2**21),
    "value longer than the limit": '{"type":"Feature","a":"' + "[1" * 2**20,
}


@pytest.mark.parametrize(("cause", "content"), REFUSED.items(), ids=REFUSED)
def test_what_cannot_be_read_is_named(save, cause, content):
    with pytest.raises(UserError, match=f"^data.*({cause})"):
        read_readings(save(content, "data"))


def test_a_gzip_may_be_several_joined_but_not_a_bomb(save, monkeypatch):
    data = FORMATS["movebank"][2].encode()
    assert len(read_readings(save(gzip.compress(data[:99]) + gzip.compress(data[99:])))) == COUNT
    monkeypatch.setattr(source, "_FREELY_UNPACKED", 2**16)
    with pytest.raises(UserError, match="unpacks to more than the limit"):
        read_readings(save(gzip.compress(data + b"\n" * 2**21)))


def test_a_last_row_that_was_cut_is_not_taken_for_a_fix(save, caplog):
    text = FORMATS["gpslogger"][2]
    assert_is_the_ride(read_readings(save(text[: text.rindex(",520") - 6])).readings, RIDE[:-1])
    assert "ends in the middle of this row" in caplog.text


@settings(SEEDED, max_examples=300)
@given(
    st.sampled_from(list(FORMATS)), st.integers(0, 1500), st.binary(max_size=3), st.integers(0, 9)
)
def test_a_damaged_file_gives_fixes_or_a_message(save, name, at, noise, cut):
    data = FORMATS[name][2].encode()
    try:
        readings = read_readings(save(data[:at] + noise + data[at + cut :]), UTC).readings
    except UserError as error:
        assert str(error).startswith("file.csv")
    else:
        assert np.isfinite([(r.t, r.lat, r.lon) for r in readings]).all()


@SEEDED
@given(
    st.lists(st.integers(-(10**9), 4 * 10**9) | st.integers(1729980000, 1729999000), min_size=1),
    st.from_regex(r"(\.[0-9]{1,9})?", fullmatch=True),
    st.sampled_from(["", "Z", " UTC", "+05:30", "-0800", "+01"]),
)
def test_dates_in_bulk_are_the_dates_one_by_one(seconds, fraction, offset):
    zone = ZoneInfo("Europe/Berlin")
    cells = [
        time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(t)) + fraction + offset for t in seconds
    ]
    for cell, found in zip(cells, iso_seconds(cells, zone), strict=True):
        assert (np.isnan(found) and not offset) or found == parse_time(cell, zone)
