"""Write a user's model's stored steps: `python -m tests.library.stored_steps VERSION`.

Run it with the release that has that version on the path. Never write a released one again.
"""

import json
import sys
from pathlib import Path

import numpy as np

from dbs_core._exchanges import window_maker
from dbs_core.models import growth_model, simulate
from dbs_core.settings import Settings
from dbs_core.tracking.trackers import ModelTrackers

FOLDER = Path(__file__).parent / "stored"
MODEL, PRIOR = growth_model()
SEED, SAVED, FORGOTTEN, GAP = 5, 9, 3, 6
SETTINGS = {"extrinsic": Settings(particles=64), "paper": Settings(exchange="paper", particles=30)}


def main(version):
    measurements = simulate(MODEL, PRIOR, 16, seed=4).measurements
    measurements[GAP] = np.nan
    record = {"measurements": [None if np.isnan(y) else y for y in measurements[:, 0].tolist()]}
    for name, settings in SETTINGS.items():
        if version > 1 and name == "paper":  # Its format is still at version 1.
            continue
        window = window_maker(MODEL, PRIOR, settings)(SEED)
        tracker = ModelTrackers(MODEL, PRIOR, settings).create(SEED)
        for k, values in enumerate(measurements[:SAVED]):
            window.step(k, values)
            if k != GAP:
                tracker.step(100 + k, values.tolist())
        for kind, holder in (("window", window), ("tracker", tracker)):
            holder.forget(FORGOTTEN)
            (FOLDER / f"{name}_{kind}_v{version}.bin").write_bytes(holder.dump())
        means, covariances, _ = window.smooth(len(window))
        record[name] = {
            "means": means.tolist(),
            "variances": covariances.diagonal(0, 1, 2).tolist(),
        }
    (FOLDER / f"smoothed_v{version}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main(int(sys.argv[1]))
