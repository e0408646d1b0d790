"""Operations on one Gaussian, stored as its covariance with its mean as a last row."""

from dbs_core._arrays import Floats
from dbs_core._jit import inlined_kernel, kernel
from dbs_core._linalg import (
    add_product,
    add_transposed_product,
    cholesky,
    copy,
    fill,
    solve_lower,
    solve_upper,
)
from dbs_core._simd import add_outer, add_scaled, blend, dot, weigh_rows


@kernel
def predict(gaussian: Floats, matrix: Floats, noise: Floats, link: Floats, scratch: Floats) -> None:
    """Move `gaussian` through x' = matrix x + noise, and fill `link` with the way back.

    With m', P' the prediction, x | x' is N(m + G (x' - m'), P - G P' G'), G = P F' P'^-1.
    """
    size = gaussian.shape[1]
    gain, back, turned, factor = link[:size], link[size:], scratch[0], scratch[1]
    copy(gaussian, back)
    fill(gain, 0.0)
    copy(noise, gaussian)
    for i in range(size):  # Motion matrices are sparse, so zeros are skipped.
        for m in range(size):
            entry = matrix[i, m]
            if entry != 0.0:
                gaussian[size, i] += entry * back[size, m]
                for c in range(size):
                    gain[i, c] += entry * back[m, c]
    for i in range(size):
        for m in range(size):
            entry = matrix[i, m]
            if entry != 0.0:
                for c in range(i + 1):
                    gaussian[i, c] += entry * gain[c, m]
        for c in range(i):
            gaussian[c, i] = gaussian[i, c]
    cholesky(gaussian, factor, size)
    solve_lower(factor, gain, size, size)
    copy(gain, turned[:size])
    add_transposed_product(-1.0, turned[:size], turned[:size], back[:size])
    solve_upper(factor, gain, size, size)
    add_product(-1.0, gaussian[size:], gain, back[size:])


@kernel
def retrodict(later: Floats, link: Floats, earlier: Floats, scratch: Floats) -> None:
    """The Gaussian of x, given that of x' and the link between them."""
    size = later.shape[1]
    gain = link[:size]
    fill(scratch, 0.0)
    add_product(1.0, later, gain, scratch)
    copy(link[size:], earlier)
    add_transposed_product(1.0, gain, scratch[:size], earlier[:size])
    for c in range(size):
        earlier[size, c] += scratch[size, c]


@inlined_kernel
def project(gaussian: Floats, slope: Floats, cross: Floats) -> tuple[float, float]:
    """The mean and variance of slope . x. Leaves its covariance with x in `cross`."""
    weigh_rows(slope, gaussian, cross)
    return dot(slope, gaussian[len(slope)]), max(dot(slope, cross), 0.0)


@kernel
def condition(gaussian: Floats, cross: Floats, pull: float, firmness: float) -> None:
    """Use a scalar factor whose log-evidence has slope `pull` and curvature -`firmness`.

    For a Kalman update these are innovation / S and 1 / S.
    """
    add_outer(gaussian, -firmness, cross, cross)
    add_scaled(gaussian[len(cross)], pull, cross)


@kernel
def mix(into: Floats, other: Floats, share: float, size: int) -> None:
    """Match the moments of (1 - share) `into` + share `other`, over the first `size` states."""
    last, other_last = len(into) - 1, len(other) - 1
    if share >= 1.0:
        for i in range(size):
            into[last, i] = other[other_last, i]
            for c in range(size):
                into[i, c] = other[i, c]
        return
    blend(into, other, share, into[last, :size], other[other_last])
    for i in range(size):
        into[last, i] += share * (other[other_last, i] - into[last, i])
