"""How much of a Gaussian lies in a polygon."""

import math

import numpy as np
from scipy.special import owens_t

from dbs_core._arrays import Floats


def mass_across(sides: Floats, cov_xx: float, cov_xy: float, cov_yy: float) -> float:
    """The mass of a centred Gaussian in a polygon, less 1 if the polygon holds the centre.

    `sides` is (N, 2, 2): each side's start and end, with the inside on its left. Once the Gaussian
    is made standard, the mass that a side hides from the centre is T(h, b / h) - T(h, a / h), where
    T is Owen's function, h the signed distance to the side's line, and a and b its ends along that
    line. A side many deviations away hides nothing and can be left out.
    """
    first = math.sqrt(cov_xx)
    slope = cov_xy / cov_xx
    second = math.sqrt(max(cov_yy - slope * cov_xy, 1e-12 * cov_yy))
    ends = sides @ np.array((1 / first - 1j * slope / second, 1j / second))
    along = (ends[:, 1:] - ends[:, :1]).conj()
    ends *= along / abs(along)
    hidden = owens_t(ends.imag, ends.real / (ends.imag + 1e-100))
    return float((hidden[:, 1] - hidden[:, 0]).sum())
