"""What a sensor can be suspected of."""

from typing import Literal, NamedTuple

Kind = Literal["stuck", "swapped", "unit", "mirrored", "misplaced", "inconsistent", "velocity"]


class Fault(NamedTuple):
    """One explanation of readings that do not fit, with the indices of the sensors that it blames.

    `unit` is the one that they seem to report in, or where a mirrored angle counts from. Readings
    are `inconsistent` if nothing explains them. Where a `velocity` disagrees with its fixes, `unit`
    is what seems wrong: "zero", "knots", "km/h", "speed" or "course".
    """

    kind: Kind
    sensors: tuple[int, ...]
    unit: str = ""


class Diagnosis(NamedTuple):
    """Sensors that are stuck, and explanations of a misfit that the readings cannot tell apart.

    Readings of the `withheld` sensors are left out. `locates` says that the rest fix the tag.
    """

    stuck: tuple[int, ...] = ()
    rivals: tuple[Fault, ...] = ()
    withheld: tuple[int, ...] = ()
    locates: bool = True

    @property
    def faults(self) -> tuple[Fault, ...]:
        """All that is suspected."""
        return (*(Fault("stuck", (sensor,)) for sensor in self.stuck), *self.rivals)
