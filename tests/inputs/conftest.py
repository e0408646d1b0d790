from tests.support.brokers import any_broker, embedded, mosquitto  # noqa: F401
