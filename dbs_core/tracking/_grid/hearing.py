"""What a track remembers of each receiver, and what a step's readings add to it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dbs_core.tracking._grid import model
from dbs_core.tracking.interface import READING_WIDTH
from dbs_core.tracking.site import Sensor

Receiver = tuple[int, float, float]
"""A sensor's index, and its x and y if its readings give them; else two zeros."""
Average = tuple[float, float]
"""A precision, and the sum of the values times their precisions."""


class Errors(NamedTuple):
    """The variances of a receiver's errors, in dB squared, and the slow one's time."""

    white: float
    slow: float
    lasting: float
    time: float

    @classmethod
    def of(cls, sensor: Sensor, has_rooms: bool) -> "Errors":
        """Blocked paths count as noise. Their mean is in the law, as is what a map leaves."""
        white = sensor.noise**2 + sensor.blocked * (1.0 - sensor.blocked) * sensor.blocked_bias**2
        is_surveyed = sensor.signal_map is not None and sensor.signal_map.known is not None
        lasting = sensor.hidden_bias**2 * (not is_surveyed)
        if has_rooms and sensor.signal_map is None:
            lasting *= model.ROOMS_LEAVE
        return cls(white, sensor.drift**2, lasting, sensor.drift_time)


class Heard(NamedTuple):
    """A receiver's last step: when, the mean value, and what that is worth."""

    time: float
    value: float
    variance: float  # of all its errors
    weight: float  # the share of it that was news
    recent: Average  # of the weighed values since about `Errors.time`, up to this one
    news: float  # its precision in the average of a stay


class Hearing(NamedTuple):
    """`rhythm` is the usual time between a receiver's steps, or 0 while there has been one."""

    began: float
    time: float
    rhythm: float
    readings: int
    together: bool  # whether the step holds all that one rare transmission gave
    excused: tuple[int, ...]  # sensors whose readings are being withheld
    receivers: dict[Receiver, Heard]
    new: tuple[tuple[Receiver, Heard], ...] = ()  # those of this step

    @property
    def is_long(self) -> bool:
        """Whether a receiver that has never been heard would have been by now."""
        return self.together or 0.0 < model.MISSED * self.rhythm < self.time - self.began

    def fallen_silent(self) -> set[Receiver]:
        """Those of the `receivers` that would have been heard again by now."""
        now = self.time
        patience = 0.0 if self.together else model.MISSED * self.rhythm or math.inf
        return {key for key, heard in self.receivers.items() if now - heard.time > patience}


def listen(
    last: Hearing | None,
    time: float,
    readings: Sequence[float],
    sensors: Sequence[Sensor],
    errors: Sequence[Errors],
    step: float,
) -> Hearing:
    """What is remembered after a step. A slow error makes a reading soon after another worth less.

    The mean of readings dt apart, whose error decays in a time T, has coth(dt / 2T) times the
    variance that it would have if they were independent.
    """
    sums, delays = _sums(readings, sensors, errors), readings[1::READING_WIDTH]
    together = step >= model.TOGETHER or (len(sums) > 2 and min(delays) == max(delays))
    if last is not None and last.receivers:
        together = together and bool(sums) and time - last.time >= model.RARE
    else:
        last = Hearing(time, time, 0.0, 0, together, last.excused if last else (), {})
    receivers, rhythm = dict(last.receivers), last.rhythm
    for key, (precision, total) in sums.items():
        own, before, value = errors[key[0]], receivers.pop(key, None), total / precision
        white, slow, correlation, recent = 1.0 / precision, own.slow + own.lasting, 1.0, (0.0, 0.0)
        if before is not None:
            since = time - before.time
            correlation = 1.0 / math.tanh(since / (2.0 * own.time))
            recent = faded(before, since, own)
            rhythm += 0.1 * (min(since, model.MISSED * rhythm) - rhythm) if rhythm else since
        worth = 1.0 / (white + slow * correlation)
        recent = recent[0] + worth, recent[1] + worth * value
        news = (1e-3 if before is None else 1.0) / (white + own.slow * correlation)
        receivers[key] = Heard(time, value, white + slow, worth * (white + slow), recent, news)
    while len(receivers) > max(model.MOST_RECEIVERS, len(sums)):
        del receivers[next(iter(receivers))]
    count = min(last.readings + len(delays), model.SETTLING_READINGS)
    named = {int(index) for index in readings[::READING_WIDTH]}
    excused = named.union(last.excused).difference(key[0] for key in sums)
    new = tuple((key, receivers[key]) for key in sums)
    return Hearing(last.began, time, rhythm, count, together, (*sorted(excused),), receivers, new)


def faded(heard: Heard, seconds: float, errors: Errors) -> Average:
    """A receiver's recent average, so many seconds after its last step."""
    kept = math.exp(-seconds / (2.0 * errors.time))
    return heard.recent[0] * kept, heard.recent[1] * kept


def receiver_of(reading: Sequence[float], sensors: Sequence[Sensor]) -> Receiver | None:
    """None if it is no signal strength, or nothing says where its receiver is."""
    index = int(reading[0])
    if index < 0 or not math.isfinite(reading[3]):
        return None
    if not sensors[index].unlisted:
        return index, 0.0, 0.0
    if not math.isfinite(reading[4] + reading[5]):
        return None
    return index, reading[4], reading[5]


def _sums(
    readings: Sequence[float], sensors: Sequence[Sensor], errors: Sequence[Errors]
) -> dict[Receiver, Average]:
    sums: dict[Receiver, Average] = {}
    for at in range(0, len(readings), READING_WIDTH):
        reading = readings[at : at + READING_WIDTH]
        if (key := receiver_of(reading, sensors)) is not None:
            weight = reading[2] ** -2 if reading[2] > 0.0 else 1.0 / errors[key[0]].white
            precision, total = sums.get(key, (0.0, 0.0))
            sums[key] = precision + weight, total + weight * reading[3]
    return sums
