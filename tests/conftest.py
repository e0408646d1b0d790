from tests.support.rabbitmq import rabbitmq, rabbitmq_server  # noqa: F401
