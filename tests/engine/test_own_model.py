"""A user's own model: finding it, running it, and the code of its guide."""

import csv
import json
import re
import shlex
import subprocess
import sys
from hashlib import blake2b
from pathlib import Path

import numpy as np
import pytest

import dbs_core
from dbs_core.models import simulate
from dbs_service.config.load import load_config
from dbs_service.errors import UserError
from dbs_service.messages import Reading
from dbs_service.user_model import describe_failure, load_model
from tests.support.brokers import Client
from tests.support.engine import Live, filtered, from_file, make_config, smoothed, story
from tests.support.service import Serve

GUIDE = dict(
    re.findall(
        r"```(\w+)\n(.*?)```",
        (Path(__file__).parents[2] / "docs" / "own-model.md").read_text(),
        re.DOTALL,
    )
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The guide's files, in a folder that is not the working directory."""
    folder = tmp_path / "site"
    folder.mkdir()
    for name, language in (("crane.py", "python"), ("crane.toml", "toml"), ("swing.csv", "csv")):
        (folder / name).write_text(GUIDE[language])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield folder
    sys.modules.pop("crane", None)


def vectors(measurements, step=0.05):
    return [Reading(round(k * step, 2), value=y) for k, y in enumerate(measurements.tolist())]


def test_the_guides_file_gives_the_same_estimates_through_smooth_and_serve(folder):
    command = [sys.executable, "-m", "dbs_service", *shlex.split(GUIDE["sh"])[1:]]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    expected = [
        row | {key: json.loads(row[key]) for key in ("t", "state", "covariance")}
        for row in csv.DictReader((folder / "tracks.csv").read_text().splitlines())
    ]
    assert [row["t"] for row in expected] == [0.0, 0.05, 0.1, 0.2]
    assert all(row["state"][1] == pytest.approx(0.3, abs=0.03) for row in expected)

    _, *rows = csv.DictReader(GUIDE["csv"].splitlines())
    rest = [{key: json.loads(row[key]) for key in ("t", "value")} for row in rows]
    topic = "dbs/tracks/hook/smoothed"
    with Serve(folder / "crane.toml") as service, Client(service.broker, topic) as client:
        client.publish("dbs/readings/hook", [json.loads(GUIDE["json"]), *rest])
        service.wait_for(lambda: len(client.heard(topic)) == 4, "the smoothed estimates")
        assert client.heard(topic) == expected


def test_the_guides_model_follows_a_swing_better_than_its_camera(folder):
    config = load_config(folder / "crane.toml")
    states, measurements = simulate(*load_model("crane:build"), 200, seed=1)
    outputs = from_file(config, vectors(measurements))
    behind, ahead = (
        np.array([e.state[1] for e in pick(outputs)]) - states[:, 1]
        for pick in (filtered, smoothed)
    )
    assert np.std(ahead) < 0.9 * np.std(behind) < 0.5 * 0.3 / 10
    assert np.shape(smoothed(outputs)[0].covariance) == (2, 2)


def test_an_installed_model_with_gaps_and_late_vectors_gives_the_librarys_numbers():
    factory = "dbs_core.models:first_model"
    config = make_config(model={"factory": factory}, smoother={"lag": 40.0})
    model, prior = load_model(factory)
    _, measurements = simulate(model, prior, 30)
    measurements[10:13] = measurements[20, 0] = np.nan
    heard = [k for k in range(30) if not 10 <= k < 13]
    readings = [vectors(measurements, step=1.0)[k] for k in heard]
    live = Live(config).send(readings[1:5] + readings[6:] + readings[5:6] + readings[:1])
    seed = int.from_bytes(blake2b(b"0/tag", digest_size=8).digest()) >> 1
    expected = dbs_core.smooth(model, prior, measurements, seed=seed)
    states = [estimate.state for estimate in smoothed(live.finish())]
    np.testing.assert_allclose(states, expected.smoothed_means[heard], rtol=1e-9, atol=1e-12)


def test_vectors_of_one_step_are_averaged_and_those_of_another_size_refused(folder):
    config = load_config(folder / "crane.toml")
    parts = [Reading(0.0, value=value) for value in ([2.0, None], [4.0, np.inf], [None, 0.1])]
    wrong = [Reading(0.0, value=value) for value in (1.0, None, [], [1.0] * 3, ["a", 1.0])]
    live = Live(config).send(parts + wrong)
    assert live.finish() == from_file(config, [Reading(0.0, value=[3.0, 0.1])])
    assert live.refused == {"impossible": 5}


def test_an_exception_in_the_model_resets_its_track_and_names_the_line(folder):
    code = GUIDE["python"].replace("return -STEP", "assert k < 30\n    return -STEP")
    (folder / "crane.py").write_text(code)
    live = Live(load_config(folder / "crane.toml")).send(vectors(np.zeros((40, 2))))
    assert len(smoothed(live.finish())) == 40
    assert story(live.outputs) == ["started", "error", "started", "finished"]
    assert re.match(
        r"AssertionError.*crane\.py, line 10", describe_failure(live.notes.failures[0][1])
    )


def test_a_model_is_found_in_the_working_directory(folder, monkeypatch):
    with pytest.raises(UserError, match="no module crane; put its file beside the config"):
        load_model("crane:build")
    monkeypatch.chdir(folder)
    assert load_model("crane:build")[0].size == 2


@pytest.mark.parametrize(
    ("factory", "change", "message"),
    [
        ("crane", None, 'write "module:function"'),
        ("crane.py:build", None, 'write "module:function"'),
        ("crane:make", None, r"crane\.py has no function make"),
        ("crane:build", ("import numpy", "import nompy"), r"No module named 'nompy'.*line 1\)"),
        ("crane:build", ("def build():", "def build()"), r"SyntaxError.*crane\.py, line"),
        ("crane:build", ("[[0.0], [1.0]]", "[[0.0]]"), r"measurement_matrix has shape"),
        ("crane:build", ("return model, prior", "return model"), "gave a CLGModel; end it"),
        ("crane:build", ("return model, prior", "return model, Gaussian(0, 1)"), "has 1 states"),
        ("crane:build", ("ROPE * np.sin(angle), ", ""), r"measurement_offset returned shape"),
        ("crane:build", ("np.sin(angle)\n", "np.sine(angle)\n"), r"AttributeError.*line 10\)"),
        ("crane:build", ("import numpy as np", "raise SystemExit(3)"), r"SystemExit: 3"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(folder, monkeypatch, factory, change, message):
    (folder / "crane.py").write_text(GUIDE["python"].replace(*change or ("", "")))
    monkeypatch.chdir(folder)
    with pytest.raises(UserError, match=f"model.factory.*{message}"):
        load_model(factory)
