from tests.api.conftest import no_unexpected_warning, one_blas_thread  # noqa: F401
