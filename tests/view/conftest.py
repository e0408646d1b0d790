from tests.support.brokers import mosquitto  # noqa: F401
from tests.support.browser import browser, page  # noqa: F401
