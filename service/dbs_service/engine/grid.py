"""Steps on the time axis. Stamps are whole microseconds here, so the arithmetic is exact."""

import math
from collections.abc import Iterable
from fractions import Fraction

from dbs_service.errors import UserError

MICRO = 1_000_000
_SHORTEST_STEP = 1e-4


def microseconds(t: float) -> int:
    """The nearest whole microsecond, which the same time has in any unit or spelling."""
    return math.floor(t * 1e6 + 0.5)


class Grid:
    """Step k covers the times in ((k - 1) step, k step].

    A stamp that is meant to sit on the grid may have been rounded upwards, so every step ends a
    thousandth of its length late.
    """

    def __init__(self, step: float) -> None:
        if not _SHORTEST_STEP <= step < math.inf:
            raise UserError(f"smoother.step is {step}; give at least {_SHORTEST_STEP} seconds")
        seconds = Fraction(step).limit_denominator(MICRO)
        self.step = step
        self._ticks, self._rate = seconds.as_integer_ratio()
        self._numerator, self._denominator = (seconds * MICRO).as_integer_ratio()
        self._tolerance = math.ceil(step * MICRO / 1000)

    def index(self, t: float) -> int:
        """The step that holds a time in seconds."""
        return self.locate(microseconds(t))[0]

    def locate(self, stamp: int) -> tuple[int, int, int, int]:
        """A stamp's step, and in microseconds its time, the last stamp before it and in it."""
        numerator, denominator, tolerance = self._numerator, self._denominator, self._tolerance
        if denominator == 1:  # The same, in half the time.
            end = stamp + (tolerance - stamp) % numerator
            return end // numerator, end - tolerance, end - numerator, end
        index = -((tolerance - stamp) * denominator // numerator)
        scaled = index * numerator
        time = scaled // denominator
        return index, time, (scaled - numerator) // denominator + tolerance, time + tolerance

    def end(self, index: int) -> int:
        """The last stamp in a step."""
        return index * self._numerator // self._denominator + self._tolerance

    def time(self, index: int) -> float:
        """A step's time in seconds: the float that is nearest to it, and so prints shortest."""
        return index * self._ticks / self._rate

    def times(self, indices: Iterable[int]) -> list[float]:
        """The `time` of each."""
        ticks, rate = self._ticks, self._rate
        return [index * ticks / rate for index in indices]

    def steps(self, seconds: float) -> int:
        """The fewest steps that last this long."""
        return math.ceil(min(seconds / self.step, 2.0**62) - 1e-6)
