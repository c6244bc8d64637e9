"""Write a file of questions: what is known of each sentence, and the guesses to be checked."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from grammar_torch.corpus.brackets import Bracket, first_crossing, in_preorder, walk
from grammar_torch.corpus.fields import Malformed, checked_bracket
from grammar_torch.corpus.formats.text import protect_from_header
from grammar_torch.corpus.formats.tokens import code, escape_spaces
from grammar_torch.corpus.formats.typed.questions import MARKS
from grammar_torch.corpus.sentence import Sentence, Span
from grammar_torch.errors import CorpusError

HEADER = "# questions: delete a ? to confirm its bracket, or make it ! if the words are no phrase"

Guesses = Iterable[Sequence[Any]]  # Each is `(i, j)` or `(i, j, label)`.

_SQUARE = re.compile(r"[\[\]]")
_SQUARE_OR_MARK = re.compile(rf"[\[\]{MARKS}]")


def format_questions(questions: Iterable[tuple[Sentence, Guesses]]) -> str:
    """The text of a file that asks about the guesses of each sentence."""
    return HEADER + "\n" + "\n".join(f"{format_question(*each)}\n" for each in questions)


def format_question(sentence: Sentence, guesses: Guesses = ()) -> str:
    """The lines of one sentence, without a final line end.

    Its brackets are written as confirmed, and its `non_phrases` as rejected. A guess that those
    already answer is left out. A rejected span that cannot nest with the rest goes in a note.
    """
    if not sentence.words:
        raise CorpusError(f"{sentence.source or 'A sentence'} has no tokens. Leave it out.")
    asked = _open_guesses(sentence, guesses)
    shown = [Bracket(i, j, _head(label)) for i, j, label in sentence.brackets]
    shown += [Bracket(i, j, _head(label, "?")) for i, j, label in asked]
    marked, crossing = {each[:2] for each in asked}, []
    for span in sentence.non_phrases:
        if _crosses(span, shown):
            crossing.append(span)
        else:
            marked.add(span)
            shown.append(Bracket(*span, "!"))

    note = f"# words: {len(sentence)}"
    for key, spans in ("marked", sorted(marked)), ("no phrase", crossing):
        note += f"; {key}: {' '.join(f'{i + 1}-{j}' for i, j in spans)}" * bool(spans)
    lines = [note]
    if sentence.tags:
        lines.append(f"# tags: {' '.join(map(escape_spaces, sentence.tags))}")
    if sentence.source:
        lines.append(f"# source: {' '.join(sentence.source.splitlines())}")
    return "\n".join([*lines, _line(replace(sentence, brackets=in_preorder(shown)))])


def _open_guesses(sentence: Sentence, guesses: Guesses) -> list[Bracket]:
    place = sentence.source or "a sentence"
    try:
        checked = in_preorder(dict.fromkeys(checked_bracket(g, len(sentence)) for g in guesses))
    except Malformed as problem:
        raise CorpusError(f"{place}: {problem}.") from None
    answered = {*sentence.brackets, *(Bracket(i, j) for i, j, _ in sentence.brackets)}
    asked = [
        guess
        for guess in checked
        if guess not in answered
        and guess[:2] not in sentence.non_phrases
        and not _crosses(guess[:2], sentence.brackets)
    ]
    if crossing := first_crossing(asked):
        raise CorpusError(f"{place}: the guessed {crossing}. Ask about one of them at a time.")
    return asked


def _crosses(span: Span, brackets: Iterable[Bracket]) -> bool:
    i, j = span
    return any(i < start < j < end or start < i < end < j for start, end, _ in brackets)


def _line(sentence: Sentence) -> str:
    """The words under brackets whose labels are ready to be written."""
    pieces: list[str] = []
    is_first = False
    for step in walk(sentence):
        if step is None:
            pieces[-1] += "]"
        elif isinstance(step, Bracket):
            pieces.append(f"[{step.label}")
        else:  # In a phrase's first word, a ? or ! would look like a mark that has slipped.
            pieces.append(_escaped(sentence.words[step], _SQUARE_OR_MARK if is_first else _SQUARE))
        is_first = isinstance(step, Bracket)
    line = protect_from_header(" ".join(pieces))
    return code("#") + line[1:] if line[0] == "#" else line


def _head(label: str | None, mark: str = "") -> str:
    return _escaped(label or "", _SQUARE_OR_MARK) + mark


def _escaped(text: str, special: re.Pattern[str]) -> str:
    return special.sub(lambda found: code(found[0]), escape_spaces(text))
