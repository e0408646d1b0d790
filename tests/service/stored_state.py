"""Write the stored state that the tests resume from: `python -m tests.service.stored_state`.

Once a format version has been released, its folder must never be written again.
"""

import shutil
from pathlib import Path

from benchmarks import traffic
from dbs_service.config.load import load_config
from dbs_service.config.snapshot import freeze
from dbs_service.encode import encode_readings
from dbs_service.metrics import Metrics
from dbs_service.mqtt import Message
from dbs_service.stages import Dispatcher, Reconfigure, Resume, Shard, Tick
from dbs_service.store import FORMAT_VERSION, Arrival, Batch, Mark, Parcel, Store
from dbs_service.store.adoption import adopt
from tests.service.flows import PATIENT

FOLDER = Path(__file__).parent / "state_v1"
STEPS = 60
CHECKPOINT = 40
RELOAD = 50


def main():
    folder = FOLDER.with_name(f"state_v{FORMAT_VERSION}")
    shutil.rmtree(folder, ignore_errors=True)
    timing = "[smoother]\nstep = 0.1\nlag = 2.0\nperiod = 1.0\n"
    config = load_config(traffic.write_site(folder, timing + PATIENT))
    dispatcher, shard, parcels = Dispatcher(config, Metrics(2.0)), Shard(config), []
    with Store(folder) as store:
        adopt(store, config, None, False)
        for number, (track, readings) in enumerate(traffic.steps(1, STEPS), 1):
            sent, now = encode_readings("dbs", track, readings), readings[0].t
            arrival = Arrival(now, [Message(sent.topic, sent.payload, packet_id=number)])
            entries = [Resume(now), arrival, Tick(now)]
            if number == RELOAD:
                more = '[sensors.E]\nkind = "range"\nposition = [15, 25]\n'
                site = traffic.write_site(folder, more + timing + PATIENT)
                entries.append(Reconfigure(freeze(load_config(site))))
            store.append([Batch(number, entries, number)], 0)
            calls = [
                Resume(now),
                *dispatcher.calls(sent.topic, sent.payload, False, now),
                Tick(now),
            ]
            if assured := [item for item in shard.run(calls).publications if item.qos]:
                parcels.append(Parcel(number, assured))
            if number == CHECKPOINT:
                store.stage(number, shard.engine.checkpoint())
                store.checkpoint(Mark(number, now, {1: 2}, freeze(config), number), [], parcels, 0)
    (folder / "lock").unlink()


if __name__ == "__main__":
    main()
