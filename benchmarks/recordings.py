"""Where the public recordings are. They are not part of the repository."""

import os
from pathlib import Path

FOLDER = Path(os.environ.get("DBSMOOTH_DATA") or Path(__file__).parents[2] / "shared" / "data")

# The span that its authors score, and the RMSE of their least squares and their ESKF, in metres.
UWB_OUTDOOR = {
    "los_a1": ((1734501537.125, 1734501676.875), (1.038, 1.116)),
    "los_b3": ((1733038021.625, 1733038114.375), (0.522, 0.600)),
    "nlos_a1": ((1732085205.000, 1732085374.250), (0.978, 0.938)),
    "nlos_b3": ((1733053312.125, 1733053395.250), (0.639, 0.843)),
}
