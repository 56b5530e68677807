from tests.autodiff.conftest import library  # noqa: F401
