"""What a fix's speed, course and HDOP are worth."""

from dbs_service.messages import Reading

_AT_REST = 0.3  # m/s. Below it, receivers give no course.
_FASTEST = 1e4
_AIS_NO_SPEED = 102.3  # Knots, which may come as they are, in tenths, or converted.
_NO_SPEEDS = (_AIS_NO_SPEED, 10 * _AIS_NO_SPEED, _AIS_NO_SPEED * 1852 / 3600)
_NO_HDOP = 50.0  # Receivers write 50, 99.9 or 99.99 when they have none.
_FROM_A_NETWORK = 30.0  # Metres. A phone that has only Wi-Fi or cell towers writes a speed of 0.


def speed_and_course(reading: Reading) -> tuple[float, float] | None:
    """A fix's velocity, in m/s and degrees clockwise from north, if it gives one."""
    speed, course = reading.speed, reading.course
    if speed is None or not 0 <= speed < _FASTEST:
        return None
    if any(abs(speed - code) < 0.005 for code in _NO_SPEEDS):
        return None
    if speed == 0 and (reading.noise or reading.accuracy or 0.0) > _FROM_A_NETWORK:
        return None
    # -1 is no course on a phone, 360 in AIS, and 511 is AIS's for no heading.
    if speed > 0 and course is not None and -180 <= course < 359.995 and course != -1:
        return speed + 0.0, course % 360 + 0.0
    return (0.0, 0.0) if speed <= _AT_REST else None


def dilution(reading: Reading) -> float | None:
    """By how much the satellites' geometry scales a fix's error, if it says."""
    hdop = reading.hdop
    return hdop if hdop is not None and 0 < hdop < _NO_HDOP else None
