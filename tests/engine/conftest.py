import pytest

from tests.support.engine import Ledger


@pytest.fixture
def ledger(monkeypatch):
    """Engines made in the test get the stand-in trackers."""
    monkeypatch.setattr("dbs_core.tracking.trackers.site_trackers", Ledger)
