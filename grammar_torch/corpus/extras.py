"""What comes with a sentence: values for the whole of it, for each token, or for its spans.

Arrays and tensors are known by their `shape`, so that neither numpy nor torch is imported.
"""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import count
from numbers import Integral
from reprlib import repr as brief
from typing import Any, NoReturn

from grammar_torch.errors import CorpusError

KINDS = ("per_sentence", "per_token", "per_span")
_NAMES_SHOWN = 12


class _Positional:
    """Values that are tied to positions in a sentence, and must move when tokens are dropped."""

    __slots__ = ("values",)

    def __init__(self, values: Any) -> None:
        self.values = values

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.values!r})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        return bool(_comparable(self.values) == _comparable(other.values))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.values,)

    def _misfit(self, length: int) -> str | None:
        """Why the values do not suit a sentence of `length` tokens, and the cure."""
        raise NotImplementedError

    def _keeping(self, kept: list[int], moved: Sequence[int]) -> "_Positional":
        """The values for the `kept` tokens. Fencepost `i` becomes `moved[i]`."""
        raise NotImplementedError


class PerToken(_Positional):
    """An extra with one value for each token. A token that is dropped takes its value along.

    It has the length of its values, and is indexed and iterated as they are.

    Args:
        values: A list, or an array or tensor with the tokens on axis 0. `.values` gives it back.
    """

    __slots__ = ()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)

    def _misfit(self, length: int) -> str | None:
        if (rows := _row_count(self.values)) is None:
            return f"is {brief(self.values)}. Give a list, array or tensor with one value a token"
        if rows != length:
            return f"has {rows} values for {length} tokens. Give one value a token"
        return None

    def _keeping(self, kept: list[int], moved: Sequence[int]) -> "PerToken":
        return PerToken(_rows(self.values, kept))


class PerSpan(_Positional):
    """An extra with values for spans. `[i, j]` gives the value of the span between two fenceposts.

    When tokens are dropped, spans shrink as brackets do, and a span that loses every token loses
    its value. Where several spans become one, the narrowest of them gives the value, and of two
    as narrow, the first. An array counts as a mapping that holds every span.

    Args:
        values: A mapping `{(i, j): value}` with `0 <= i < j <= n`, or an array, tensor or nested
            list `[n+1, n+1, ...]` whose cells with `i >= j` mean nothing. `.values` gives it back.
    """

    __slots__ = ()

    def __getitem__(self, span: tuple[int, int]) -> Any:
        start, end = span
        if isinstance(self.values, Sequence):
            return self.values[start][end]
        return self.values[start, end]

    def _misfit(self, length: int) -> str | None:
        values, side = self.values, length + 1
        if isinstance(values, Mapping):
            for span in values:
                if not _is_span(span, length):
                    return (
                        f"has the span {brief(span)}, which does not fit {length} tokens. "
                        f"Give fenceposts (i, j) with 0 <= i < j <= {length}"
                    )
            return None
        if hasattr(values, "shape"):
            if tuple(values.shape[:2]) == (side, side):
                return None
            found = f"has the shape {list(values.shape)}"
        elif _row_count(values) == side and all(_row_count(row) == side for row in values):
            return None
        else:
            found = f"is {brief(values)}"
        return (
            f"{found}. For {length} tokens, give an array [{side}, {side}, ...] that is indexed "
            "by fenceposts, or a value for each of some spans"
        )

    def _keeping(self, kept: list[int], moved: Sequence[int]) -> "PerSpan":
        values = self.values
        if isinstance(values, Mapping):
            narrowest: dict[tuple[int, int], Any] = {}
            for i, j in sorted(values, key=lambda span: (span[1] - span[0], span[0])):
                if moved[i] < moved[j]:
                    narrowest.setdefault((moved[i], moved[j]), values[i, j])
            return PerSpan(dict(sorted(narrowest.items())))
        # The narrowest span starts just before a kept token, and ends just after one.
        rows = _rows(values, [*kept, len(moved) - 1])
        ends = [0, *(position + 1 for position in kept)]
        return PerSpan(rows[:, ends] if hasattr(rows, "shape") else [_rows(r, ends) for r in rows])


class Extras(dict[str, Any]):
    """A dict that cannot be changed, so that sentences can share it."""

    __slots__ = ()

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "The extras of a sentence cannot be changed. Make a new sentence with "
            "dataclasses.replace(sentence, extras={**sentence.extras, name: value})."
        )

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self))  # The default of a dataclass's field must have a hash.

    def __reduce__(self) -> tuple[Any, ...] | str:
        return "NO_EXTRAS" if self is NO_EXTRAS else (Extras, (dict(self),))


NO_EXTRAS = Extras()


def checked_extras(extras: Mapping[str, Any] | None, length: int, source: str) -> Extras:
    """A fixed copy of `extras`, which must suit a sentence of `length` tokens."""
    place = source or "a sentence"
    if extras is not None and not isinstance(extras, Mapping):
        raise CorpusError(f"{place}: extras is {brief(extras)}. Give a dict from names to values.")
    if not extras:
        return NO_EXTRAS
    for name, value in extras.items():
        if not isinstance(name, str):
            raise CorpusError(f"{place}: an extra is named {brief(name)}. Name it with a string.")
        if problem := misfit(value, length):
            raise CorpusError(f"{place}: the extra {name!r} {problem}.")
    return extras if isinstance(extras, Extras) else Extras(extras)


def kept_extras(
    extras: Mapping[str, Any], kept: Sequence[int], moved: Sequence[int]
) -> Mapping[str, Any]:
    """The extras of only the `kept` tokens. Fencepost `i` becomes `moved[i]`."""
    if not extras:
        return extras
    return {
        name: value._keeping(list(kept), moved) if isinstance(value, _Positional) else value
        for name, value in extras.items()
    }


def misfit(value: Any, length: int) -> str | None:
    """Why an extra does not suit a sentence of `length` tokens, and the cure. None if it does."""
    return value._misfit(length) if isinstance(value, _Positional) else None


def kind_of(value: Any) -> str:
    """Which of the `KINDS` an extra is."""
    if isinstance(value, PerToken):
        return "per_token"
    return "per_span" if isinstance(value, PerSpan) else "per_sentence"


def free_name(name: str, taken: Container[str]) -> str:
    """`name`, or else the first of `name_2`, `name_3` and so on that is not `taken`."""
    if name not in taken:
        return name
    return next(free for number in count(2) if (free := f"{name}_{number}") not in taken)


def listed_names(names: Iterable[str]) -> str:
    """The first names, quoted, for a message."""
    quoted = list(map(repr, names))
    return ", ".join(quoted[:_NAMES_SHOWN]) + (", …" if quoted[_NAMES_SHOWN:] else "")


def _row_count(values: Any) -> int | None:
    if hasattr(values, "shape"):
        return int(values.shape[0]) if len(values.shape) else None
    is_list = isinstance(values, Sequence) and not isinstance(values, str | bytes)
    return len(values) if is_list else None


def _rows(values: Any, positions: list[int]) -> Any:
    if hasattr(values, "shape"):
        return values[positions]
    rows = [values[position] for position in positions]
    return tuple(rows) if isinstance(values, tuple) else rows


def _is_span(span: Any, length: int) -> bool:
    match span:
        case (bool(), _) | (_, bool()):
            return False
        case (int() | Integral() as start, int() | Integral() as end):
            return 0 <= int(start) < int(end) <= length
    return False


def _comparable(value: Any) -> Any:
    """Nested lists and dicts, because `==` between arrays gives no single answer."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _comparable(item) for key, item in value.items()}
    return list(map(_comparable, value)) if isinstance(value, list | tuple) else value
