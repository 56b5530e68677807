from tests.data.conftest import large  # noqa: F401
