"""The exceptions of the library."""

DAMAGED_STEPS = "the saved steps are damaged, or come from a newer dbsmooth"


class ModelError(ValueError):
    """A model, prior, measurement or setting is malformed. The message names the remedy."""


class NumericalError(ArithmeticError):
    """A step gave no finite estimate. The steps before it are untouched."""
