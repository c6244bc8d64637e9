import pytest

from tests.chunking.reference import toy_corpus


@pytest.fixture(scope="session")
def toy():
    return toy_corpus(120, seed=0)


@pytest.fixture(scope="session")
def toy_test():
    return toy_corpus(60, seed=1)
