from tests.switch.conftest import pytest_collection_finish, pytest_itemcollected, start_lab

__all__ = ["pytest_collection_finish", "pytest_itemcollected", "start_lab"]
