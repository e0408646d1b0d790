"""An earlier import path of `batch.score_plot`. Nothing in dbsmooth uses it."""

from dbs_service.batch.score_plot import write_plot

__all__ = ["write_plot"]
