from datetime import UTC, datetime

import pytest

from dbs_service.timestamps import TimeError, ZoneNeededError, parse_time, time_zone

BERLIN = time_zone("Europe/Berlin")


@pytest.mark.parametrize(
    "stamp",
    [
        1734501485.315057,
        1734501485315.057,
        1734501485315057,
        1734501485315057000,
        "1734501485.315057",
        " 1734501485315.057 ",
        "1734501485315057",
        "1734501485315057000",
        "1.734501485315057E+12",
        "2024-12-18T05:58:05.315057Z",
        "2024-12-18t05:58:05.315057000z",
        "2024-12-18 05:58:05,315057 UTC",
        "2024-12-18T11:28:05.315057+05:30",
        "2024-12-18T00:58:05.315057-0500",
        "2024-12-18 06:58:05.315057",
        datetime(2024, 12, 18, 5, 58, 5, 315057, UTC),
    ],
)
def test_every_spelling_of_an_instant_gives_the_same_float(stamp):
    assert parse_time(stamp, BERLIN) == 1734501485.315057


def test_all_nine_decimals_count():
    assert parse_time("1970-01-01T00:00:01.123456789Z") == 1.123456789


@pytest.mark.parametrize("seconds", [0, 0.1, -3.5, 86400, 1405504350.0])
def test_small_numbers_and_gps_time_are_seconds(seconds):
    assert parse_time(seconds) == parse_time(str(seconds)) == seconds


def test_a_named_unit_overrides_the_size():
    assert parse_time(1500, unit="ms") == 1.5


def test_a_leap_second_is_the_start_of_the_next_minute():
    assert parse_time("2016-12-31T23:59:60Z") == parse_time("2017-01-01T00:00:00Z")


def test_a_time_with_no_zone_needs_one():
    with pytest.raises(ZoneNeededError, match="set timezone"):
        parse_time("2024-12-18 06:58:05")


def test_the_hour_that_comes_twice_is_settled_only_by_a_nearby_time():
    summer, winter = parse_time("2024-10-27T00:30:00Z"), parse_time("2024-10-27T01:30:00Z")
    assert parse_time("2024-10-27 02:30:00", BERLIN, near=summer + 5) == summer
    assert parse_time("2024-10-27 02:30:00", BERLIN, near=winter + 5) == winter
    with pytest.raises(TimeError, match="came twice"):
        parse_time("2024-10-27 02:30:00", BERLIN)


@pytest.mark.parametrize(
    "stamp",
    [
        *(None, True, [1], float("nan"), float("inf"), 10**40, 1e25, "", "nan", "1e999", "1_0"),
        *("2024-02-30T00:00:00Z", "2024-12-18", "2024-12-18T05:58:05+99:00", "2024-03-31 02:30"),
    ],
)
def test_what_is_no_time_is_refused(stamp):
    with pytest.raises(TimeError):
        parse_time(stamp, BERLIN)


@pytest.mark.parametrize("name", ["", "Europe", "Berlin", "../zone", "+25:00", "a\0b"])
def test_what_is_no_zone_is_refused(name):
    with pytest.raises(TimeError, match="is no time zone"):
        time_zone(name)
