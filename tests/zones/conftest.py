from tests.files.conftest import dbsmooth, save, scratch_folder  # noqa: F401
from tests.support.brokers import mosquitto  # noqa: F401
