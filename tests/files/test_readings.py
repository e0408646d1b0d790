import csv
import io
import math
import unicodedata
from datetime import UTC
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dbs_service.errors import UserError
from dbs_service.files.readings import ReadingsWriter, read_readings
from dbs_service.messages import Reading

HEADER = "t,track,sensor,value\n"
ROWS = ["1734501485.25,Süd,A1,1006.5", "1734501485.5,Süd,A2,-7.125", "1734501486,cart,A1,8"]
CLEAN = HEADER + "\n".join(ROWS) + "\n"
SEMICOLONS = CLEAN.replace(",", ";")
COMMAS = SEMICOLONS.replace(".", ",")
EXPECTED = {
    "Süd": [Reading(1734501485.25, "A1", 1006.5), Reading(1734501485.5, "A2", -7.125)],
    "cart": [Reading(1734501486.0, "A1", 8.0)],
}
SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "one cp1252 byte": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "a title in an unknown code page": "Замеры\n".encode("cp1251") + CLEAN.encode(),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "decimal commas": COMMAS,
    "quoted decimal commas": '"' + COMMAS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": COMMAS.replace("1006", "1.006").replace("1734501486", "1.734.501.486"),
    "thousands commas": CLEAN.replace("1006.5", '"1,006.5"'),
    "thousands spaces": COMMAS.replace("1006", "1\xa0006"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "accountant's minus": CLEAN.replace("-7.125", "(7.125)"),
    "full-width digits": CLEAN.replace(",8", ",\uff18"),
    "header case and spaces": CLEAN.replace(HEADER, " T , Track ,SENSOR, Value\n"),
    "other titles": CLEAN.replace(HEADER, "# Timestamp,Tag,Anchor,value (m)\n"),
    "title": "sep=,\nExport of t and value\nTime,2024-12-18\n\n" + CLEAN,
    "units row": CLEAN.replace(HEADER, HEADER + "s,,,[m]\n"),
    "a row of no units": CLEAN.replace(HEADER, HEADER + "-,,,-\n"),
    "empty rows": CLEAN.replace("\n", "\n\n , ,,\n   \n"),
    "joined files": CLEAN.replace(ROWS[2], HEADER + ROWS[2]),
    "code fence": f"```csv\n{CLEAN}```\n",
    "extra columns": each_line(lambda line: f"time,{line},note,"),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "padded cells": CLEAN.replace(",", " , "),
    "unsorted": HEADER + "\n".join(ROWS[::-1]),
    "nanoseconds": CLEAN.replace("5.25,", "5250000000,")
    .replace("5.5,", "5500000000,")
    .replace("486,", "486000000000,"),
    "mixed epochs": CLEAN.replace("485.25", "485250").replace("486,", "486000000000,"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_an_untidy_file_reads_as_the_clean_one(save, content):
    recording = read_readings(save(content))
    assert (recording.tracks, recording.skipped) == (["Süd", "Süd", "cart"], 0)
    assert recording.readings == EXPECTED["Süd"] + EXPECTED["cart"]


@pytest.mark.parametrize(
    "stamp",
    [
        *("2024-12-18T17:58:05.5Z", "2024-12-18 17:58:05.500", "2024/12/18 17:58:05.5"),
        *("18/12/2024 17:58:05.5", "12/18/2024 5:58:05.5 PM", "18.12.2024 17:58:05,5"),
        *("18 Dec 2024 17:58:05.5", "December 18, 2024, 17:58:05.5", "18-Dec-24 18:58:05.5 +01:00"),
        *("20241218175805.5", "20241218T175805.5Z"),
    ],
)
def test_dates_in_other_spellings(save, stamp):
    (reading,) = read_readings(save(f"t;sensor;value\n{stamp};A;1\n"), UTC).readings
    assert reading.t == 1734544685.5


def test_one_date_settles_the_order_of_day_and_month_for_all(save):
    content = "t,value\n12/01/2024 23:59:59,1\n13/01/2024 00:00:00,2\n"
    assert [r.t for r in read_readings(save(content), UTC).readings] == [1705103999, 1705104000]


def test_times_cut_to_the_minute_get_a_warning(save, caplog):
    read_readings(save("t;value\n" + "18.12.2024 17:58;1\n" * 3), UTC)
    assert "times have no seconds" in caplog.text


REFUSED = {
    "is empty": "",
    "no rows": HEADER,
    "no header": "\n".join(ROWS),
    "no column t": "when,track,sensor,value\n1,a,A,2\n",
    "both stand for value": "t,value,Value\n1,2,3\n",
    "line 2: the track is not UTF-8": CLEAN.replace("Süd", "Юг").encode("cp1251"),
    "line 2: it has 6 cells.*decimals with a point": COMMAS.replace(";", ","),
    "line 2: a quote is opened": CLEAN.replace("Süd,A1", '"Süd,A1'),
    "line 2.*may be 1.234 or 1234": "t\tvalue\n1\t1,234\n",
    "line 3.*may be 1.234 or 1234": "t;value\n0,5;7\n1,5;1.234\n",
    "the day or the month": "t,value\n01/02/2024 10:00:00Z,1\n",
    "line 2.*has no time zone": "t,value\n2024-12-18 05:58:05,1\n",
    "serial date": "t,value\n45644.24867,1\n45644.24868,1\n",
    "run together": "t,value\n" + "".join(f"12{k // 60:02}{k % 60:02},1\n" for k in range(150)),
    "rounded by a spreadsheet": "t,value\n1.73E+09,1\n1.73E+09,2\n",
    'value is in "furlong"': "t,value (furlong)\n1,2\n",
    "no gap": "t,value_0,value_2\n1,2,3\n",
    "workbook": b"PK\x03\x04",
    "is JSON": '[{"t": 1, "value": 2}]',
    "broken at byte": CLEAN.encode("utf-16")[:-1],
}


@pytest.mark.parametrize(("cause", "content"), REFUSED.items(), ids=REFUSED)
def test_an_ambiguous_or_wrong_file_is_refused_with_its_cause(save, cause, content):
    with pytest.raises(UserError, match=f"file.csv.*{cause}"):
        read_readings(save(content))


def test_a_missing_file_and_a_folder_are_named():
    with pytest.raises(UserError, match=r"absent\.csv does not exist"):
        read_readings(Path("absent.csv"))
    with pytest.raises(UserError, match="is a folder"):
        read_readings(Path())


def test_a_guessed_code_page_is_announced_and_a_named_one_is_used(save, caplog, monkeypatch):
    read_readings(save(CLEAN.encode("cp1252")))
    assert "read as Windows-1252" in caplog.text
    monkeypatch.setenv("DBSMOOTH_ENCODING", "cp932")
    assert read_readings(save(CLEAN.replace("Süd", "表示").encode("cp932"))).tracks[0] == "表示"


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("9,cart,A1,n/a", 'value is "n/a"'),
        ("9,cart,A1,inf", 'value is "inf"'),
        ("9,cart,A1,1e999", 'value is "1e999"'),
        ("9,cart,A1,1_0", 'value is "1_0"'),
        ("9,cart,A1,2²", 'value is "2²"'),
        ("9,cart,A1,", "value is empty"),
        ("9,cart", "value is empty"),
        ("9,,A1,1", "the track is empty"),
        (",cart,A1,1", "t is empty"),
        ("Total,,,1007", "the track is empty"),
        ("soon,cart,A1,1", '"soon" is no time'),
        ("9,cart,A1,1,5", "it has 5 cells"),
        ("9,cart,A1,[1", 'value is "[1", not an array'),
    ],
)
def test_one_bad_row_is_reported_and_counted(save, caplog, row, cause):
    recording = read_readings(save(CLEAN.replace(ROWS[2], f"{row}\n{ROWS[2]}")))
    assert (recording.by_track(), recording.skipped) == (EXPECTED, 1)
    assert f"skipped 1 of 4 rows:\n  line 4: {cause}" in caplog.text


def test_a_short_row_and_a_long_one_do_not_shift_the_cells_between(save):
    recording = read_readings(save(HEADER + "1,a,A\n2,a,A,2\n3,a,A,3\n4,a,A,4,4\n"))
    assert ([r.value for r in recording.readings], recording.skipped) == ([2, 3], 2)


def test_rows_that_share_a_time_keep_their_order(save):
    recording = read_readings(save(HEADER + "2,a,C,1\n1,a,B,1\n1,a,A,1\n0.1,a,D,1\n"))
    assert [reading.sensor for reading in recording.readings] == ["D", "B", "A", "C"]


def test_kinds_mix_in_one_file(save):
    content = (
        "t,track,sensor,value,noise,x,y,z,latitude,longitude,accuracy\n"
        "1,a,A,5,0.2,,,,,,\n2,a,cam,,,1,2,3,,,\n3,a,gps,,NaN,,,,48,11,4\n"
    )
    assert read_readings(save(content)).readings == [
        Reading(1, "A", 5, noise=0.2),
        Reading(2, "cam", x=1, y=2, z=3),
        Reading(3, "gps", lat=48, lon=11, accuracy=4),
    ]


def test_units_in_the_header_are_converted(save):
    content = "t_ms,x (mm),y [cm],value/deg\n1500,2000,50,180\n"
    assert read_readings(save(content)).readings == [Reading(1.5, "", math.pi, x=2, y=0.5)]


@pytest.mark.parametrize(
    "content", ['t,value\n1,"[1, null, 3]"\n', "t,value_2,value_0,value_1\n1,3,1,\n"]
)
def test_a_vector_is_an_array_or_numbered_columns(save, content):
    assert read_readings(save(content)).readings == [Reading(1, "", [1, None, 3])]


def test_an_unrecognised_track_column_is_pointed_out(save, caplog):
    assert read_readings(save("t,who,value\n1,a,2\n2,b,3\n")).tracks == ["track", "track"]
    assert "read as one track (not used: who)" in caplog.text


def test_names_that_differ_only_in_case_stay_apart_with_a_warning(save, caplog):
    assert read_readings(save("t,track,value\n1,tag,2\n2,TAG,3\n")).tracks == ["tag", "TAG"]
    assert '"TAG" and "tag" are read as two tracks' in caplog.text


NAMES = st.text("=+-@'\",;\t\r\n \0/#<a1é`", min_size=1, max_size=6)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@SEEDED
@given(NAMES, NAMES, NUMBERS | st.lists(st.none() | NUMBERS, min_size=1), st.none() | NUMBERS)
def test_what_is_written_reads_back_the_same_and_holds_no_formula(save, track, sensor, value, x):
    readings = [Reading(t, sensor, value, x=x) for t in (0.1, 1734501485.315057)]
    stream = io.StringIO(newline="")
    ReadingsWriter(stream).write(track, readings)
    assert read_readings(save(stream.getvalue())).by_track() == {track: readings}
    stream.seek(0)
    for row in csv.DictReader(stream):
        assert row["track"][0] not in "=+-@\t\r" and row["sensor"][0] not in "=+-@\t\r"


def outcome(path):
    try:
        recording = read_readings(path, UTC)
    except UserError as error:
        return str(error)
    return recording.tracks, recording.readings, recording.skipped


CELLS = st.sampled_from(["1", "2.5", "1.234", "1,5", "", " 3", "null", "s", "1e3", "1/2/24 3:04"])


@SEEDED
@given(st.lists(st.lists(CELLS, min_size=2, max_size=4), min_size=1, max_size=5))
def test_the_fast_path_gives_what_the_general_one_does(save, rows):
    content = "t;track;value\n" + "".join(";".join(row) + "\n" for row in rows)
    assert outcome(save(content)) == outcome(save(content + '""\n'))


@SEEDED
@given(st.integers(0, len(CLEAN)), st.binary(max_size=4), st.integers(0, 30))
def test_a_damaged_file_gives_finite_readings_or_a_message(save, at, noise, cut):
    found = outcome(save(CLEAN.encode()[:at] + noise + CLEAN.encode()[at + cut :]))
    if isinstance(found, str):
        assert found.startswith("file.csv")
    else:
        assert all(math.isfinite(reading.t + reading.value) for reading in found[1])
