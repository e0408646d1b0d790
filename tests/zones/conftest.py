from tests.files.conftest import dbsmooth, save, scratch_folder  # noqa: F401
