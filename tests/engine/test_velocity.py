"""A fix's speed, course and HDOP, on their way to the tracker."""

import math

import msgspec
import numpy as np
import pytest

from dbs_service.config import resolve
from dbs_service.engine import Engine
from dbs_service.engine.intake import SensorIntake, project, renumbered
from dbs_service.geodesy import Frame, ellipsoid
from dbs_service.messages import Reading
from tests.support.engine import EPOCH, Live, from_file, gnss_site, make_config, smoothed

HOME = Frame(60.0, 10.0)


def rows(frame=HOME, config=None, **fields):
    config = config or gnss_site()
    intake = SensorIntake(config, resolve.site(config).sensors)
    values = intake.unpack(intake.row(Reading(EPOCH, "gps", **fields), -0.01, 0.0))
    project(values, frame)
    return np.reshape(values, (-1, 6))


def drive(seconds, aided=True):
    """Due east at 20 m/s, with fixes that are some metres off."""
    errors = np.random.default_rng(0).normal(0, 5, (len(seconds), 2))
    places = HOME.places(np.outer(seconds, (20, 0)) + errors).tolist()
    aids = {"speed": 20.0, "course": 90.0} if aided else {}
    return [
        Reading(EPOCH + t, "gps", lat=lat, lon=lon, accuracy=5.0, **aids)
        for t, (lat, lon) in zip(seconds, places, strict=True)
    ]


@pytest.mark.parametrize(
    ("fields", "velocity"),
    [
        ({"speed": 10, "course": 30}, (5, 75**0.5)),
        ({"speed": 10, "course": -90}, (-10, 0)),
        ({"speed": 10, "course": 0}, (0, 10)),
        ({"speed": 0.2}, (0, 0)),
        ({"speed": 0, "course": 511}, (0, 0)),
        ({"speed": 0, "course": 0, "accuracy": 800}, None),
        ({"speed": 5}, None),
        ({"course": 30}, None),
        *(({"speed": 5, "course": code}, None) for code in (-1, 360, 511, math.nan)),
        *(({"speed": code, "course": 30}, None) for code in (-1, 102.3, 1023, 52.6277, math.inf)),
    ],
)
@pytest.mark.parametrize("place", [{"lat": 60, "lon": 10}, {"x": 1, "y": 2}])
def test_speed_and_course_become_a_second_row(place, fields, velocity):
    expected = [[0, -0.01, math.nan, math.nan, *velocity]] if velocity else np.empty((0, 6))
    np.testing.assert_allclose(rows(**place, **fields)[1:], expected, atol=1e-6)


@pytest.mark.parametrize("frame", [HOME, Frame(60.0, 10.0, 30.0), Frame(-20.0, 100.0)])
def test_a_velocity_is_how_the_fix_moves_in_a_frame_far_away(frame):
    lon, lat, _ = ellipsoid().fwd(40.0, 65.0, 10.0, 200.0)
    fix, velocity = rows(frame, lat=65.0, lon=40.0, speed=200.0, course=10.0)
    moved = rows(frame, lat=lat, lon=lon)[0] - fix
    assert velocity[4:] == pytest.approx(moved[3:5], abs=0.02)
    assert abs(math.degrees(math.atan2(*velocity[4:])) - 10) > 20


def test_a_course_beside_x_and_y_counts_from_north_on_a_turned_site():
    config = gnss_site(site={"rotation": 90.0})
    assert rows(config=config, x=0, y=0, speed=2, course=90)[1, 4:] == pytest.approx((0, 2))


@pytest.mark.parametrize(
    ("fields", "noise"),
    [
        ({"hdop": 2}, 6),
        ({"hdop": 2, "accuracy": 4}, 4),
        ({"hdop": 2, "accuracy": -1}, 6),
        *(({"hdop": code}, math.nan) for code in (0, -1, 99.99)),
    ],
)
def test_hdop_gives_the_noise_where_none_is_stated(fields, noise):
    assert rows(lat=60, lon=10, **fields)[0, 2] == pytest.approx(noise, nan_ok=True)


def test_a_velocity_is_known_from_the_first_fixes():
    def miss(aided):
        estimates = smoothed(from_file(gnss_site(), drive(range(3), aided)))
        return max(math.dist((e.vx, e.vy), (20, 0)) for e in estimates)

    assert miss(aided=True) < 0.5 < miss(aided=False)


def test_late_repeated_and_restored_fixes_count_once_and_give_the_same_track():
    config, fixes = gnss_site(), drive(range(9))
    bare = [msgspec.structs.replace(fix, speed=None) for fix in fixes]
    live = Live(config).send([*fixes[:3], *fixes[4:7], fixes[1], bare[2], bare[6]])
    assert (live.statistics.readings["accepted"], live.refused) == (6, {"duplicate": 3})
    stored, live.engine = live.engine.checkpoint(), Engine(config)
    live.engine.restore(stored, live.now)
    live.send([fixes[3], fixes[4], *fixes[7:]])
    assert (live.statistics.readings["accepted"], live.refused) == (3, {"duplicate": 1})
    assert smoothed(live.finish()) == smoothed(from_file(config, fixes))


def test_a_velocity_follows_its_fix_to_another_sensor_index():
    def row(*names):
        config = make_config(sensors={name: {"kind": "gnss"} for name in names})
        return SensorIntake(config, resolve.site(config).sensors).row(drive([0])[0], 0.0, 0.0)

    assert renumbered(row("gps", "other"), [1, 0], [False, False]) == row("other", "gps")
