import pytest

from tests.promises import reference
from tests.promises.reference import DOCS, MARKER, PAGES, members


@pytest.mark.parametrize("page", PAGES)
def test_public_names_and_flags_are_those_in_the_manual(page):
    """A table may gain a row. Losing one breaks programs."""
    recorded = (DOCS / page).read_text(encoding="utf-8").split(MARKER)[1]
    assert PAGES[page]().splitlines() == recorded.splitlines()


def test_members_of_a_hidden_base_are_listed_once_under_its_exported_heir(monkeypatch):
    def made(name, *bases, **methods):
        return type(name, bases, {"__module__": "grammar_torch.made", **methods})

    hidden = made("Hidden", dict, score=lambda self, a: 0, parse=lambda self: 0)
    shown = made("Shown", hidden, parse=lambda self, b=1: 0)
    heir = made("Heir", shown, save=lambda self: 0)
    monkeypatch.setattr(reference, "exported_classes", lambda: {shown, heir})
    assert list(members(shown)) == ["parse", "score"]
    assert list(members(heir)) == ["save"]
