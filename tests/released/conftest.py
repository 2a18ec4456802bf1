from tests.released.release import released  # noqa: F401
