"""EVALB's settings, and its `.prm` files."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from grammar_torch.corpus import read_text
from grammar_torch.errors import ConfigError
from grammar_torch.files.storage import PathLike

_NUMBERS = {"MAX_ERROR": "max_errors", "CUTOFF_LEN": "cutoff_length", "LABELED": "labelled"}
_LABELS = {
    "DELETE_LABEL": "delete_labels",
    "DELETE_LABEL_FOR_LENGTH": "delete_labels_for_length",
    "QUOTE_LABEL": "quote_labels",
}
_PAIRS = {"EQ_LABEL": "equal_labels", "EQ_WORD": "equal_words"}
_KEYWORDS = [*_NUMBERS, *_LABELS, *_PAIRS, "DEBUG"]


@dataclass(frozen=True)
class EvalbParams:
    """What EVALB deletes and what it takes as equal. The defaults score as `COLLINS.prm`.

    A deleted tag takes its token with it; a deleted phrase label leaves its children in place.
    Scoring stops past `max_errors` error sentences; by default, past 10 and half of all.
    A quote that the two trees tag with different `quote_labels` is deleted from both or neither.
    With `root_is_top`, a ROOT around a whole tree is taken for TOP. A `.prm` file turns that off.
    """

    labelled: bool = True
    cutoff_length: int = 40
    max_errors: int | None = None
    delete_labels: tuple[str, ...] = ("TOP", "-NONE-", ",", ":", "``", "''", ".")
    delete_labels_for_length: tuple[str, ...] = ("-NONE-",)
    equal_labels: tuple[tuple[str, str], ...] = (("ADVP", "PRT"),)
    equal_words: tuple[tuple[str, str], ...] = ()
    quote_labels: tuple[str, ...] = ()
    root_is_top: bool = field(default=True, compare=False)

    @classmethod
    def read(cls, path: PathLike, encoding: str | None = None) -> "EvalbParams":
        """Read a `.prm` file. As in EVALB, only what the file lists is deleted or equal."""
        settings: dict[str, Any] = dict.fromkeys([*_LABELS.values(), *_PAIRS.values()], ())
        text = read_text(path, encoding)
        if not text.strip():
            raise ConfigError(f"{path} is empty. Give an EVALB .prm file, or leave out --params.")
        for number, line in enumerate(text.split("\n"), 1):
            keyword, *values = line.split() or ["#"]
            if keyword.startswith("#"):
                continue
            values = _checked(keyword, values, f"{path}:{number}")
            if keyword in _LABELS:
                settings[_LABELS[keyword]] += (values[0],)
            elif keyword in _PAIRS:
                settings[_PAIRS[keyword]] += (tuple(values),)
            elif keyword == "LABELED":
                settings["labelled"] = int(values[0]) != 0
            elif keyword in _NUMBERS:
                settings[_NUMBERS[keyword]] = int(values[0])
        return cls(**settings, root_is_top=False)


class Equivalence:
    """Names declared equal in pairs. As in EVALB, `A B` and `B C` do not make A equal to C."""

    def __init__(self, pairs: tuple[tuple[str, str], ...]) -> None:
        self._partners: dict[str, list[str]] = defaultdict(list)
        for one, other in pairs:
            self._partners[one].append(other)
            self._partners[other].append(one)

    def of(self, name: str) -> list[str]:
        """`name`, and the names declared equal to it."""
        return [name, *self._partners.get(name, ())]


def _checked(keyword: str, values: list[str], where: str) -> list[str]:
    """The values that `keyword` takes, without a trailing comment."""
    if keyword not in _KEYWORDS:
        raise ConfigError(
            f"{where}: {keyword[:40]!r} is not an EVALB setting. Use one of "
            f"{', '.join(_KEYWORDS)}, or start the line with # to make it a comment."
        )
    count = 2 if keyword in _PAIRS else 1
    # `#` is also a Penn tag, so it opens a comment only after the values.
    if len(values) < count or (values[count:] and not values[count].startswith("#")):
        raise ConfigError(
            f"{where}: {keyword} takes {'two values' if count == 2 else 'one value'}, and has "
            f"{len(values)}. Write one setting on each line."
        )
    if keyword not in _LABELS | _PAIRS and not re.fullmatch(r"[0-9]{1,18}", values[0]):
        raise ConfigError(f"{where}: {keyword} takes a whole number, not {values[0][:40]!r}.")
    return values[:count]
