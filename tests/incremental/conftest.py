from tests.api.conftest import no_unexpected_warning  # noqa: F401
