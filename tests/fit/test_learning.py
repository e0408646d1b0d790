"""What `fit` finds on simulated sites whose faults are known."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks.accuracy import Run, measure
from benchmarks.calibration import fit
from dbs_service.config import resolve
from dbs_service.config.load import build_config
from dbs_service.errors import UserError
from dbs_service.files.truth import Trajectory
from dbs_service.geodesy import Frame
from dbs_service.messages import Reading
from tests.support.survey import HALL, simulate, sparse_field, stamped_late

OFFSETS = {"A": 0.3, "B": -0.1, "C": 0.0, "D": 0.15, "E": 0.5}


def sensors_of(fitted):
    return dict(zip(fitted.config.sensors, resolve.site(fitted.config).sensors, strict=True))


def ranging(places=HALL):
    return lambda name, place, rng: abs(math.dist(place, places[name]) + rng.normal(0, 0.1))


@pytest.mark.slow
def test_a_sparse_field_gets_a_longer_lag():
    fitted, unseen = fit(sparse_field(1, 400)), sparse_field(2, 400)
    assert fitted.calibration.misplaced == []
    assert resolve.timing(fitted.config).lag > resolve.timing(unseen.config).lag
    before, after = measure(unseen), measure(unseen._replace(config=fitted.config))
    assert after.lagged.rmse < min(0.6, 0.9 * before.lagged.rmse)
    assert after.whole.coverage > 0.85 and after.lagged.coverage > 0.85


def test_a_scale_error_without_the_truth():
    for sensor in sensors_of(fit(sparse_field(1), truth=False)).values():
        assert sensor.scale == pytest.approx(1.07, abs=0.008)
        assert sensor.offset == pytest.approx(0.0, abs=0.35)


@pytest.mark.parametrize("truth", [True, False])
def test_a_sound_site_stays_as_it_was_given_and_fit_says_so(truth):
    run = simulate("range", HALL, ranging(), seconds=60)
    fitted = fit(run, truth=truth)
    assert fitted.config == run.config
    assert any("Nothing helped" in line for line in fitted.report)


def test_a_slow_walk_leaves_a_fast_one_its_motion_and_its_own_noise():
    def read(noise):
        return lambda name, place, rng: ranging()(name, place, rng) + OFFSETS[name] + noise(rng)

    fitted = fit(simulate("range", HALL, read(lambda _: 0), seconds=80, speed=0.3))
    fast = simulate("range", HALL, read(lambda rng: rng.normal(0, 0.3)), seconds=60, speed=4.0)
    assert fitted.calibration.verdicts["laws"] and fitted.config.motion == fast.config.motion
    assert sensors_of(fitted)["A"].adaptation == resolve.site(fast.config).sensors[0].adaptation
    before, after = measure(fast).whole, measure(fast._replace(config=fitted.config)).whole
    assert after.rmse < before.rmse and after.coverage > 0.85


@pytest.mark.slow
def test_offsets_and_latency_among_blocked_paths_and_outliers():
    def read(name, place, rng):
        chance = rng.random()
        extra = 30 * rng.random() if chance < 0.01 else rng.normal(1, 0.6) * (chance > 0.8)
        return abs(1.02 * math.dist(place, HALL[name]) + OFFSETS[name] + extra + rng.normal(0, 0.1))

    fitted = fit(stamped_late(simulate("range", HALL, read, seconds=120), 0.25))
    assert fitted.calibration.misplaced == []
    for name, sensor in sensors_of(fitted).items():
        assert sensor.offset + 12 * sensor.scale == pytest.approx(OFFSETS[name] + 12.24, abs=0.06)
        assert sensor.latency == pytest.approx(0.25, abs=0.02)


def test_a_truth_on_another_clock_is_no_latency():
    fitted = fit(stamped_late(simulate("range", HALL, ranging(), seconds=80), -3.0))
    assert fitted.calibration.truth_shift == pytest.approx(-3.0, abs=0.03)
    assert sensors_of(fitted)["A"].latency == 0
    assert any("--truth-shift -" in line for line in fitted.report)


@pytest.mark.parametrize(("truth", "seed"), [(True, 0), (True, 7), (False, 0)])
@pytest.mark.slow
def test_a_misplaced_sensor_is_flagged_doubted_and_left_where_it_is(truth, seed):
    run = simulate("range", HALL, ranging(HALL | {"C": (18.0, 17.5)}), seconds=120, seed=seed)
    fitted = fit(run, truth=truth)
    (found,) = fitted.calibration.misplaced
    assert found.sensor == 2 and math.dist(found.position[:2], (18.0, 17.5)) < 0.3
    assert any('"C" looks misplaced' in line for line in fitted.report)
    assert fitted.config.sensors["C"].position == HALL["C"]
    assert sensors_of(fitted)["C"].noise > 3 * sensors_of(fitted)["A"].noise
    assert measure(run._replace(config=fitted.config)).whole.rmse < 0.1


@pytest.mark.slow
def test_two_sensors_whose_names_were_swapped():
    swapped = HALL | {"A": HALL["B"], "B": HALL["A"]}
    first, second = fit(
        simulate("range", HALL, ranging(swapped), seconds=120)
    ).calibration.misplaced
    assert math.dist(first.position[:2], HALL["B"]) < 0.3
    assert math.dist(second.position[:2], HALL["A"]) < 0.3


def test_offsets_without_the_truth():
    def read(name, place, rng):
        return ranging()(name, place, rng) + OFFSETS[name]

    fitted = fit(simulate("range", HALL, read), truth=False)
    assert fitted.calibration.misplaced == []
    for name, sensor in sensors_of(fitted).items():
        assert sensor.offset + 12 * sensor.scale == pytest.approx(OFFSETS[name] + 12, abs=0.08)


def test_a_tag_at_rest_tells_no_offsets_and_fit_says_so():
    run = simulate("range", HALL, ranging(), seconds=40, speed=1e-4)
    blind = fit(run, truth=False)
    assert any("Hardly determined" in line for line in blind.report)
    assert blind.config.motion == run.config.motion
    assert fit(run).config.motion == run.config.motion


def test_bearings_of_antennas_that_face_any_way():
    facing = dict(zip(HALL, (3.1, -2.0, 0.0, 0.4, -3.1), strict=True))

    def read(name, place, rng):
        dx, dy = np.subtract(place, HALL[name])
        return math.remainder(math.atan2(dy, dx) + facing[name] + rng.normal(0, 0.02), math.tau)

    fitted = fit(simulate("bearing", HALL, read, seconds=100))
    assert fitted.calibration.misplaced == []
    for name, sensor in sensors_of(fitted).items():
        assert abs(math.remainder(sensor.offset - facing[name], math.tau)) < 0.01


@pytest.mark.parametrize("truth", [True, False])
@pytest.mark.slow
def test_three_dimensions_in_map_coordinates(truth):
    east = np.array([500_000.0, 5_000_000.0])
    masts = {name: (*place, 8.0 * (i % 2)) for i, (name, place) in enumerate(HALL.items())}

    def read(name, place, rng):
        distance = math.dist((*place, 0.1 * place[0]), masts[name])
        return 1.03 * distance + OFFSETS[name] + rng.normal(0, 0.05)

    run = simulate("range", HALL, read, seconds=100)
    sensors = {
        name: {"kind": "range", "position": [*(east + place[:2]).tolist(), place[2]]}
        for name, place in masts.items()
    }
    config = build_config({"site": {"dimensions": 3}, "sensors": sensors}, "site")
    path = Trajectory(run.truth.t, run.truth.xy + east, 0.1 * run.truth.xy[:, 0])
    fitted = fit(run._replace(config=config, truth=path), truth=truth)
    assert fitted.calibration.misplaced == []
    assert sensors_of(fitted)["A"].scale == pytest.approx(1.03, abs=0.01 if truth else 0.02)


def test_time_differences():
    def read(name, place, rng):
        difference = math.dist(place, HALL[name]) - math.dist(place, HALL["A"])
        return difference + OFFSETS[name] + rng.normal(0, 0.2)

    run = simulate("tdoa", HALL, read, seconds=100)
    fitted = fit(run._replace(readings=[r for r in run.readings if r.sensor != "A"]))
    assert fitted.calibration.misplaced == []
    for name in "BCDE":
        assert sensors_of(fitted)[name].offset == pytest.approx(OFFSETS[name], abs=0.09)


def test_time_differences_that_name_their_reference():
    def read(name, place, rng):
        other = rng.choice([each for each in HALL if each != name]).item()
        difference = math.dist(place, HALL[name]) - math.dist(place, HALL[other])
        return {"value": difference + OFFSETS[name] + rng.normal(0, 0.1), "reference": other}

    fitted = fit(simulate("tdoa", HALL, read, seconds=80))
    assert fitted.calibration.misplaced == []
    for name, sensor in sensors_of(fitted).items():
        assert sensor.offset == pytest.approx(OFFSETS[name], abs=0.06)


def test_a_noise_that_was_stated_wrongly():
    def read(name, place, rng):
        return dict(zip("xy", rng.normal(place, 0.8).tolist(), strict=True))

    kinds = {"position": {"noise": 0.1, "adaptation": 1.0}}
    run = simulate("position", {"camera": (20.0, 20.0)}, read, seconds=150, rate=4, kinds=kinds)
    assert sensors_of(fit(run))["camera"].noise == pytest.approx(0.8, rel=0.2)


def test_one_phones_delay_is_not_taken_for_every_phones():
    frame, drift = Frame(-17.0, 179.9999), np.zeros(2)

    def read(name, place, rng):
        drift[:] = 0.95 * drift + rng.normal(0, 3.0 * math.sqrt(1 - 0.95**2), 2)
        lat, lon = frame.to_geodetic(*rng.normal(place + drift, 1.0))
        return {"lat": lat, "lon": lon}

    def drive(seed):
        run = simulate("gnss", {"*": (900, 900)}, read, seed=seed, seconds=200, rate=1, speed=10)
        degrees = np.array([frame.to_geodetic(*place) for place in run.truth.xy])
        return stamped_late(run._replace(truth=Trajectory(run.truth.t, latlon=degrees)), 0.8)

    alone, fleet = fit(drive(0)), fit(*map(drive, range(3)))
    assert sensors_of(alone)["*"].latency == 0
    assert any("three tracks or more" in line for line in alone.report)
    assert sensors_of(fleet)["*"].latency == pytest.approx(0.8, abs=0.2)
    for fitted in (alone, fleet):
        assert measure(drive(3)._replace(config=fitted.config)).whole.coverage > 0.85


def radio(shadow):
    """Receivers behind walls, which take up to `shadow` dB in a pattern fixed to the floor."""

    def read(name, place, rng):
        (x, y), phase = place, 2.0 * ord(name)
        walls = shadow * math.sin(x / 2.0 + phase) * math.cos(y / 2.0 + 3.0 * phase)
        loss = 25.0 * math.log10(math.dist(place, HALL[name]))
        return -50.0 - loss + 10 * OFFSETS[name] + walls + rng.normal(0, 3.0)

    return lambda seed, speed=1.0: simulate("rssi", HALL, read, seed=seed, speed=speed)


def test_a_signal_map_helps_on_another_walk_and_fades_where_nobody_walked():
    fitted, unseen = fit(radio(8.0)(0)), radio(8.0)(1)
    assert fitted.calibration.misplaced == []
    for sensor in sensors_of(fitted).values():
        grid = np.abs(sensor.signal_map.values)
        assert grid.max() > 4.0
        assert max(grid[[0, 1, -2, -1]].max(), grid[:, [0, 1, -2, -1]].max()) < 0.25 * grid.max()
    after = measure(unseen._replace(config=fitted.config)).lagged
    assert after.rmse < 0.7 * measure(unseen).lagged.rmse and after.coverage > 0.85


@pytest.mark.slow
def test_a_slow_survey_of_receivers_does_not_harm_a_run():
    fitted, run = fit(radio(6.0)(0, speed=0.25)), radio(6.0)(1, speed=2.0)
    before, after = measure(run), measure(run._replace(config=fitted.config))
    assert fitted.calibration.verdicts["laws"] and fitted.calibration.verdicts["motion"]
    assert after.whole.rmse < before.whole.rmse and after.whole.coverage > 0.85


@pytest.mark.slow
def test_walls_and_slabs_are_not_taken_for_the_law_and_their_tables_stay():
    """The receivers D and E are upstairs, and a wall runs along x = 10."""
    heights = {name: 4.0 if name in "DE" else 1.0 for name in HALL}

    def read(name, place, rng):
        loss = 25.0 * math.log10(math.dist((*place, 1.0), (*HALL[name], heights[name])))
        loss += 6.0 * (heights[name] > 3) + 3.0 * ((place[0] < 10) != (HALL[name][0] < 10))
        return -50.0 - loss + 40 * OFFSETS[name] + rng.normal(0, 2.0)

    def room(x):
        return {"floor": "down", "polygon": [[x, -1], [x + 11, -1], [x + 11, 19], [x, 19]]}

    tables = {
        "site": {"height": 1.0},
        "floors": {"down": {"level": 0.0}, "up": {"level": 3.0}},
        "zones": {"west": room(-1), "east": room(10)},
        "sensors": {n: {"kind": "rssi", "position": [*HALL[n], heights[n]]} for n in HALL},
    }
    run = simulate("rssi", HALL, read, seconds=150)._replace(config=build_config(tables, "site"))
    with pytest.raises(UserError, match="needs a column z"):
        fit(run)
    fitted = fit(run._replace(truth=Trajectory(run.truth.t, run.truth.xy, run.truth.t * 0 + 1)))
    assert (fitted.config.floors, fitted.config.zones) == (run.config.floors, run.config.zones)
    for name, sensor in sensors_of(fitted).items():
        at_ten_metres = sensor.power + sensor.offset - 10 * sensor.exponent
        assert at_ten_metres == pytest.approx(-75 + 40 * OFFSETS[name], abs=1.0)


@pytest.mark.parametrize("listed", [True, False])
def test_tracks_of_one_uplink_each(listed):
    """Only signals above -115 dBm arrive, which makes a law fitted to them alone too flat."""
    rng = np.random.default_rng(0)
    gateways = {f"g{n}": tuple(rng.uniform(0, 6000, 2).tolist()) for n in range(12)}
    sensors = {n: {"kind": "rssi", "position": p} for n, p in gateways.items()}
    tables = {
        "site": {"origin": [51.0, 4.0]},
        "smoother": {"step": 5.0},
        "kinds": {"rssi": {"power": 10.0, "exponent": 3.0, "shared_drift": 2.0}},
        "sensors": sensors if listed else {"*": {"kind": "rssi"}},
    }
    config = build_config(tables, "site")

    def uplink(t):
        place, readings = rng.uniform(500, 5500, 2), []
        for name, (x, y) in gateways.items():
            value = -17.0 - 28.0 * math.log10(math.dist(place, (x, y))) + rng.normal(0, 4.0)
            if value > -115.0:
                readings.append(Reading(t, name, value, **({} if listed else {"x": x, "y": y})))
        return Run("uplink", config, readings, Trajectory(np.array([t]), place[None]))

    fitted = fit(*(run for run in map(uplink, 60.0 * np.arange(90)) if run.readings))
    assert fitted.calibration.after.rmse < 0.8 * fitted.calibration.before.rmse
    sensor = next(iter(sensors_of(fitted).values()))
    assert sensor.power + sensor.offset - 30 * sensor.exponent == pytest.approx(-101, abs=2)
    assert 2.4 < sensor.exponent < 3.0 if listed else sensor.signal_map is None


def test_the_shadows_of_one_spot_are_not_taken_for_offsets():
    fitted = fit(radio(8.0)(0, speed=1e-4))
    assert not fitted.calibration.verdicts.get("laws")
    assert all(s.offset == 0 and s.signal_map is None for s in sensors_of(fitted).values())


def test_a_misplaced_receiver():
    run = radio(0.0)(0)
    sensors = run.config.sensors | {"E": replace(run.config.sensors["E"], position=(16.0, 9.0))}
    (found,) = fit(run._replace(config=replace(run.config, sensors=sensors))).calibration.misplaced
    assert found.sensor == 4 and math.dist(found.position[:2], HALL["E"]) < 1.5


def test_open_space_gets_a_path_loss_and_no_map():
    fitted = fit(radio(0.0)(0))
    assert fitted.calibration.misplaced == []
    for name, sensor in sensors_of(fitted).items():
        assert sensor.signal_map is None
        assert sensor.exponent == pytest.approx(2.5, abs=0.15)
        at_ten_metres = sensor.power + sensor.offset - 10 * sensor.exponent
        assert at_ten_metres == pytest.approx(-75 + 10 * OFFSETS[name], abs=0.7)
