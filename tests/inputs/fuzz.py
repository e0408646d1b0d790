"""Coverage-guided fuzzing of the decoders: `python -m tests.inputs.fuzz [SECONDS]`.

It needs `pip install atheris`. An input that breaks an invariant is saved as `crash-<digest>`.
"""

import json
import sys
import tempfile
from pathlib import Path

import atheris
import msgpack

with atheris.instrument_imports(include=["dbs_service"]):
    from tests.inputs.invariants import SAMPLES, check_message


def try_input(data):
    """The first byte chooses the topic and the retain flag; the rest is the payload."""
    if data:
        check_message(SAMPLES[data[0] // 2 % len(SAMPLES)][0], data[1:], bool(data[0] % 2))


def main():
    seconds = int(sys.argv[1]) if len(sys.argv) > 1 else 60
    corpus = Path(tempfile.mkdtemp(prefix="dbsmooth-fuzz-"))
    for index, (_, document) in enumerate(SAMPLES):
        (corpus / f"{index}.json").write_bytes(bytes([2 * index]) + json.dumps(document).encode())
        (corpus / f"{index}.msgpack").write_bytes(bytes([2 * index]) + msgpack.packb(document))
    bounds = [f"-max_total_time={seconds}", "-max_len=4096", "-timeout=10", "-seed=1"]
    atheris.Setup([sys.argv[0], str(corpus), *bounds], try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
