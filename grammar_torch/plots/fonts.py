"""Fonts for the characters that matplotlib's own lacks, such as those of Japanese."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager, rcParams

_CJK_NAMES = ("CJK", "HIRAGANA", "KATAKANA", "HANGUL", "IDEOGRAPHIC", "HALFWIDTH", "FULLWIDTH")
_families: dict[str, str | None] = {}  # By character, once it has been looked for.


def families_for(text: str) -> list[str]:
    """The usual font families, then installed ones that have the rest of `text`'s characters."""
    return list(dict.fromkeys([*rcParams["font.family"], *filter(None, _fallbacks(text).values())]))


def missing_font(text: str) -> str | None:
    """A message that says what to install, if no installed font has some of `text`."""
    missing = [character for character, family in _fallbacks(text).items() if family is None]
    if not missing:
        return None
    script = unicodedata.name(missing[0], "SYMBOLS").replace("-", " ").split()[0]
    font = "Noto Sans CJK (on Debian and Ubuntu, fonts-noto-cjk)"
    if script not in _CJK_NAMES:
        is_letter = unicodedata.category(missing[0])[0] in "LM"
        font = f"Noto Sans {script.capitalize() if is_letter else 'Symbols'}"
    return (
        f"No installed font has {''.join(missing[:8])!r}, so the picture shows boxes for "
        f"{len(missing):,} character(s). Install a font such as {font}, and draw it again."
    )


def _fallbacks(text: str) -> dict[str, str | None]:
    if text.isascii():
        return {}
    usual = _characters(font_manager.findfont(font_manager.FontProperties()))
    lacking = dict.fromkeys(c for c in text if ord(c) not in usual and c.isprintable())
    wanted = lacking.keys() - _families.keys()
    for family, path in _installed() if wanted else ():
        found = {character for character in wanted if ord(character) in _characters(path)}
        _families.update(dict.fromkeys(found, family))
        if not (wanted := wanted - found):
            break
    _families.update(dict.fromkeys(wanted))
    return {character: _families[character] for character in lacking}


def _installed() -> Iterator[tuple[str, str]]:
    """Each family with a file of it, the plain sans-serif ones first."""
    manager = font_manager.fontManager
    # matplotlib lists the fonts once for all time, and so misses any that were installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    for font in sorted(manager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)):
        # Last Resort has every character, but only as a box.
        if font.style == "normal" and font.weight in (400, "normal") and "Resort" not in font.name:
            yield font.name, font.fname


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
