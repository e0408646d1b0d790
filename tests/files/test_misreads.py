"""Tables that would parse, and give a wrong track."""

import random

import pytest

from dbs_service.errors import UserError
from dbs_service.files.readings import ReadingsWriter, read_readings
from dbs_service.files.truth import read_truth
from dbs_service.messages import Reading
from tests.files.samples import HOME, KNOTS, RIDE, START, table


def movers(title, count, apart, *, rows=40):
    lines = [f"t,lat,lon,battery,{title}"]
    for k in range(rows):
        for mover in range(count):
            lat, lon = HOME.to_geodetic(10 * k, apart * mover)
            lines.append(f"{START + k},{lat},{lon},{100 - k // 9},{f'm{mover}' * bool(title)}")
    return "\n".join(lines)


@pytest.mark.parametrize("read", [read_readings, read_truth])
@pytest.mark.parametrize(
    ("title", "count", "apart"), [("kenteken", 2, 300), ("kenteken", 84, 5000), ("Rider ID", 2, 3)]
)
def test_interleaved_movers_stop_with_the_column_and_the_option(save, read, title, count, apart):
    path = save(movers(title, count, apart))
    with pytest.raises(UserError, match=f"interleave {count} movers.*--column '?track={title}"):
        read(path)


def test_the_option_splits_the_movers_or_insists_on_one(save):
    path = save(movers("kenteken", 3, 300))
    assert len(read_readings(path, columns={"track": "Kenteken"}).by_track()) == 3
    assert len(read_readings(path, columns={"track": ""}).by_track()) == 1


@pytest.mark.parametrize(("count", "apart"), [(2, 400), (3, 5000)])
def test_movers_that_no_column_names_stop_too(save, count, apart):
    with pytest.raises(UserError, match="leap to and fro"):
        read_readings(save(movers("", count, apart)))


@pytest.mark.parametrize(("speed", "noise", "rate"), [(0, 5, 10), (0, 300, 1), (30, 3, 1)])
def test_one_noisy_mover_is_not_taken_for_several(save, speed, noise, rate):
    draw, lines = random.Random(1), ["id,t,lat,lon,provider,battery,lap_id,signal"]
    for k in range(600):
        is_wild = draw.random() < 0.15
        x, y = (draw.gauss(0, 2000 if is_wild else noise) for _ in range(2))
        lat, lon = HOME.to_geodetic(x + speed * k / rate, y)
        others = "cell" if is_wild else "gps", 99 - k // 50, k // 200, draw.randrange(4)
        lines.append(",".join(map(str, (k, START + k / rate, lat, lon, *others))))
    assert len(read_readings(save("\n".join(lines)))) == 600


def test_degrees_under_x_and_y_stop_until_they_are_named(save):
    path = save(table("X;Y;t", lambda t, lat, lon: f"{lon};{lat};{t}"))
    with pytest.raises(UserError, match=r"look like degrees.*--column lon=X --column lat=Y"):
        read_readings(path)
    first = read_readings(path, columns={"lon": "X", "lat": "Y"}).readings[0]
    assert first == Reading(START, lat=-33.5, lon=-70.25)
    assert read_readings(path, columns={"x": "X"}).readings[0].x == -70.25


def test_a_tag_at_rest_in_a_room_is_not_taken_for_degrees(save):
    draw = random.Random(1).gauss
    text = table("t,x,y", lambda t, *_: f"{t * 60},{draw(11, 0.02)},{draw(48, 0.02)}")
    assert read_readings(save(text)).readings[0].x == pytest.approx(11, abs=0.1)


@pytest.mark.parametrize("step", [0.1, 1])
def test_a_track_column_that_is_a_direction_stops(save, step):
    path = save(table("t,lat,lon,track", lambda t, n, e: f"{t},{n},{e},{87 + t % 7 * step}"))
    with pytest.raises(UserError, match="--column course=track"):
        read_readings(path)
    assert set(read_readings(path, columns={"course": "track"}).tracks) == {"track"}


def with_column(title, value, ride=RIDE, t="time"):
    return table(f"{t},lat,lon,{title}", lambda t, lat, lon: f"{t},{lat},{lon},{value}", ride)


@pytest.mark.parametrize(
    ("title", "value", "speed", "said"),
    [
        ("speed", 10, 10, ""),
        ("Speed (mph)", 22.37, 10, ""),
        ("speed", 36, 10, "read as km/h"),
        ("speed", KNOTS, 10, "read as knots"),
        ("velocity", 22.37, 10, "read as mph"),
        ("speed_mps", 36, 10, "read as km/h"),
        ("speed", 70, None, "in no usual unit"),
        ("speed", 0, None, "in no usual unit"),
        ("speed", "fast", None, 'speed is "fast"'),
    ],
)
def test_a_speed_is_checked_against_the_fixes(save, caplog, title, value, speed, said):
    readings = read_readings(save(with_column(title, value))).readings
    assert [r.speed for r in readings] == pytest.approx([speed] * len(RIDE), abs=0.01)
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.parametrize(
    ("t", "speed", "said"), [("t", 7, "taken as m/s"), ("time", None, "not used")]
)
def test_a_speed_that_cannot_be_checked_is_never_taken_in_silence(save, caplog, t, speed, said):
    assert read_readings(save(with_column("speed", 7, RIDE[:3], t))).readings[0].speed == speed
    assert said in caplog.text


@pytest.mark.parametrize(("value", "course"), [(90, 90), (1.57, None), (0, None), (-1, None)])
def test_a_heading_counts_only_if_it_is_the_direction_of_travel(save, value, course):
    assert read_readings(save(with_column("heading", value))).readings[0].course == course


def test_an_elevation_is_an_altitude_beside_a_fix_and_an_angle_beside_a_value(save):
    assert read_readings(save(with_column("elevation", 520))).readings[0].alt == 520
    (reading,) = read_readings(save("t,value (deg),elevation\n1,180,90\n")).readings
    assert (reading.elevation, reading.alt) == (reading.value / 2, None)


def test_every_field_is_written_and_read_back(save):
    readings = [
        Reading(1.0, "A", 0.5, reference="=B", elevation=0.25),
        Reading(2.0, "gps", lat=1.0, lon=2.0, alt=3.0, speed=4.0, course=5.0, hdop=6.0),
    ]
    with (path := save("")).open("w", newline="") as stream:
        ReadingsWriter(stream).write("a", readings)
    assert read_readings(path).readings == readings


@pytest.mark.parametrize(
    ("title", "said"),
    [
        ("refrence", "--column reference="),
        ("sigma", "--column noise="),
        ("hdop", "belongs to a fix"),
    ],
)
def test_a_column_that_looks_meant_for_us_gets_a_warning(save, caplog, title, said):
    read_readings(save(f"t,track,sensor,value,{title},remark\n1,a,A,2,3,4\n"))
    assert f'"{title}" is not used' in caplog.text and said in caplog.text
    assert "remark" not in caplog.text


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"trak": "a"}, 'did you mean "track"'), ({"t": "tiem"}, "no column for --column")],
)
def test_a_wrong_choice_of_column_is_named(save, columns, message):
    with pytest.raises(UserError, match=message):
        read_readings(save(with_column("a", 1)), columns=columns)
