import pytest


@pytest.fixture(autouse=True)
def no_curves(no_curves):
    """No test of training needs the picture."""
