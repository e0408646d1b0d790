from tests.engine.conftest import ledger  # noqa: F401
