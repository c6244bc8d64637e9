import pytest

from tests.promises.reference import DOCS, MARKER, PAGES


@pytest.mark.parametrize("page", PAGES)
def test_public_names_and_flags_are_those_in_the_manual(page):
    """A row may gain an optional argument, and a table a row. Anything else breaks programs."""
    recorded = (DOCS / page).read_text(encoding="utf-8").split(MARKER)[1]
    assert PAGES[page]().splitlines() == recorded.splitlines()
