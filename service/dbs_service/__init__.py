"""The dbsmooth service: readings in, tracks out."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dbs_service.batch.tables import smooth_table

__all__ = ["smooth_table"]


def __getattr__(name: str) -> Any:
    """Load the engine only for those who ask for it."""
    if name == "smooth_table":
        from dbs_service.batch.tables import smooth_table

        return smooth_table
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
