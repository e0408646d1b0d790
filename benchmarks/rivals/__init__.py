"""The smoothers that the paper compares itself with, for any `CLGModel`.

They are built from the kernels of the `paper` exchange, so a difference in time is one of method.
`rbss` and `sps` are reconstructions from the paper's short account, not their authors' code.
"""

from benchmarks.rivals.backward import alg_l, rbss, sps
from benchmarks.rivals.estimates import Estimates
from benchmarks.rivals.fong import alg_f
from benchmarks.rivals.kalman import ekf_rts
from benchmarks.rivals.marginalised import mpf

__all__ = ["Estimates", "alg_f", "alg_l", "ekf_rts", "mpf", "rbss", "sps"]
