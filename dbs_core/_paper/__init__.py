"""The `paper` exchange: Algorithm 1 as printed, with only the repairs that it needs to run.

Each filter hands the other its whole posterior, so evidence counts twice and the error bars are
too small. It is here to reproduce the paper; docs/paper.md lists the repairs.
"""

from dbs_core._paper.window import PaperWindow

__all__ = ["PaperWindow"]
