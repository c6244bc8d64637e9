"""A file of questions: guessed brackets that a person has confirmed, rejected or left unchecked.

    # questions: delete a ? to confirm its bracket, or make it ! if the words are no phrase
    # words: 5; marked: 3-4
    # source: notes.txt:14
    [NP the miller] [VP? sold heavy] sacks

The note `words` is optional. It records the sentence as it was written, which settles what the
edited line alone cannot: whether `[heavy sacks]` has a label, and whether a new bracket crosses a
guess. It also lists the rejected spans that cross others. It counts words from 1.
"""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from grammar_torch.corpus.brackets import Bracket
from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.document import Document, check_depth
from grammar_torch.corpus.formats.labels import is_familiar
from grammar_torch.corpus.formats.tokens import code, split_fields, unescape_spaces
from grammar_torch.corpus.formats.typed.entries import Entry, entries
from grammar_torch.corpus.sentence import Sentence, Span
from grammar_torch.corpus.tagsets import category
from grammar_torch.corpus.validation import Malformed

MARKS = "?!？！"
_HEAD = re.compile(rf"([{MARKS}]*)([^{MARKS}]*)([{MARKS}]*)")
_PIECE = re.compile(r"\[[^\s\[\]]*|\]")
_MARK_AFTER_BRACKET = re.compile(rf"\][{MARKS}]")
_LIKE_A_LABEL = re.compile(r"(?!I$|A$)[A-Z][^a-z]*|(?i:[nvp]p|adjp|advp|sbar|s)")
_MARKED = re.compile(r"\[(?:[A-Z][A-Za-z-]*[A-Z]|S)?[?!] +[^\s\]]")
_PENN_TREE = re.compile(r"\([A-Z]+ +\([A-Z]")
_SPANS = re.compile(r"(marked|no phrase):([^;]*)")
_SPAN = re.compile(r"(\d{1,9})-(\d{1,9})")


class _Typed(NamedTuple):
    """A bracket as it stands in the file. Its `mark` is "?", "!" or nothing."""

    start: int
    end: int
    label: str | None
    mark: str


class _Line(NamedTuple):
    words: list[str]
    brackets: list[_Typed]


def read_questions(document: Document) -> list[Sentence]:
    by_place = {document.place(entry.line): entry for entry in entries(document.lines)}
    blocks = [Block(entry.line, "\n".join(entry.lines)) for entry in by_place.values()]

    def parse(text: str, place: str) -> list[Sentence]:
        entry = by_place.get(place) or Entry(0, {})  # A trial reading has no place.
        return [_sentence(document, entry, text)]

    sentences = document.parse(blocks, parse)
    _remark_on_layout(document, list(by_place.values()))
    return sentences


def remark_on_marks(document: Document) -> None:
    """Point out the guesses in a file that is not read as questions."""
    for number, line in enumerate(document.lines, 1):
        if "[" in line and _MARKED.search(line):
            kind = (
                "In {} line(s), a ? or ! after a [ was read as part of a label or as a word. If "
                "these are questions, make the first line `# questions:` or give --format questions"
            )
            document.remark(kind, number)


def _sentence(document: Document, entry: Entry, text: str) -> Sentence:
    def remark(kind: str) -> None:
        document.remark(kind, entry.line)

    words, typed = _best_reading(_pieces(text), entry.n_words, remark)
    noted = _noted_spans(entry)
    tags = tuple(map(unescape_spaces, split_fields(entry.notes.get("tags", "")))) or None
    if tags and len(tags) != len(words):
        raise Malformed(f"{len(words)} words have {len(tags)} tags. Mend or delete `# tags:`")
    if entry.n_words in (None, len(words)):
        _require_no_crossing(typed, noted["marked"])
    elif noted["no phrase"]:
        raise Malformed(
            f"the sentence has {len(words)} words, so the spans under `# words: {entry.n_words}` "
            "no longer fit it. Restore its words, or mend that line"
        )
    else:
        remark("In {} sentence(s), the number of words is not the one after `# words:`")

    confirmed = tuple(Bracket(*each[:3]) for each in typed if not each.mark)
    unchecked = [each[:2] for each in typed if each.mark == "?"]
    rejected = {each[:2] for each in typed if each.mark == "!"} | noted["no phrase"]
    if phrases := rejected.intersection(each[:2] for each in confirmed):
        remark(
            "In {} sentence(s), the same words have a confirmed bracket and a !. "
            "They were taken for a phrase, with the confirmed label"
        )
        rejected -= phrases
    if rejected.intersection(unchecked):
        remark(
            "In {} sentence(s), the same words have a ? and a !. They were taken for no phrase "
            "at all. If only a label is wrong, delete its bracket"
        )
    document.remarks.answers.update(
        confirmed=len(confirmed), rejected=len(rejected), unchecked=len(unchecked)
    )
    source = entry.notes.get("source") or document.place(entry.line)
    return Sentence(
        tuple(words), tags, confirmed, source, is_full_tree=False, non_phrases=tuple(rejected)
    )


def _pieces(text: str) -> list[str]:
    """Split into words, closing brackets, and opening ones with whatever is joined to them."""
    if found := _MARK_AFTER_BRACKET.search(text):
        raise Malformed(
            f"{found[0][1]} follows a ']'. Put a mark after the label, as in [VP! a b], "
            "or a space before a word"
        )
    return split_fields(_PIECE.sub(r" \g<0> ", text))


def _best_reading(pieces: list[str], n_words: int | None, remark: Callable[[str], None]) -> _Line:
    """Decide whether what is joined to a `[` is a label, or the first word of the phrase."""
    for is_label in (bool, _is_familiar) if n_words else ():
        if len((line := _scan(pieces, is_label)).words) == n_words:
            return line
    line = _scan(pieces, lambda head: _is_familiar(head) or _LIKE_A_LABEL.fullmatch(head))
    labels = {each.label for each in line.brackets if not each.mark}
    for piece, following in pairwise(pieces):
        head = unescape_spaces(piece[1:])
        if piece == "[" and _is_familiar(following):
            remark("Read {} label(s) as words, since a space follows the [")
        elif piece[0] != "[" or not head or following == "]" or set(MARKS) & set(piece):
            continue
        elif head not in labels:
            remark("Read {} bracket(s) as starting with a word. Write a new label in capitals")
        elif not _is_familiar(head):
            remark("Read {} bracket(s) as having a new label. If it is a word, put a space after [")
    return line


def _is_familiar(head: str) -> bool:
    return is_familiar(head) and category(head) == head


def _scan(pieces: list[str], is_label: Callable[[str], object]) -> _Line:
    words: list[str] = []
    brackets: list[_Typed] = []
    unclosed: list[int] = []
    for at, piece in enumerate(pieces):
        if piece == "]":
            if not unclosed:
                raise Malformed("a ']' closes no bracket. Balance the square brackets")
            if brackets[opened := unclosed.pop()].start == len(words):
                raise Malformed("a bracket holds no words. Delete it")
            brackets[opened] = brackets[opened]._replace(end=len(words))
        elif piece[0] == "[":
            following = pieces[at + 1 : at + 3]
            head, mark = _head(piece, following)
            is_word = head and not mark and (following[:1] == ["]"] or not is_label(head))
            unclosed.append(len(brackets))
            check_depth(len(unclosed))
            brackets.append(_Typed(len(words), 0, None if is_word else head or None, mark))
            if is_word:
                words.append(head)
        else:
            words.append(unescape_spaces(piece))
    if unclosed:
        raise Malformed(
            f"the brackets that start here lack {len(unclosed)} closing ']'. "
            "Balance the square brackets"
        )
    return _Line(words, brackets)


def _head(piece: str, following: list[str]) -> tuple[str, str]:
    """The label and the mark of an opening bracket. Only a person types a !, so it outweighs ?."""
    first = following[0] if following and following[1:] != ["]"] else " "
    is_adrift = first[0] in MARKS or (piece == "[" and first[0] != "[" and first[-1] in MARKS)
    if is_adrift or not (found := _HEAD.fullmatch(piece[1:])):
        raise Malformed(
            f"the mark in `{piece} {first}` is out of place. Join it to the label and put a space "
            f"after it, as in [VP! a b]. In a word there, write ? as {code('?')} and ! as "
            f"{code('!')}"
        )
    marks = found[1] + found[3]
    return unescape_spaces(found[2]), "!" if set(marks) & set("!！") else "?" * bool(marks)


def _noted_spans(entry: Entry) -> dict[str, set[Span]]:
    spans: dict[str, set[Span]] = {"marked": set(), "no phrase": set()}
    for key, listing in _SPANS.findall(entry.notes.get("words", "")):
        for each in listing.split():
            found = _SPAN.fullmatch(each)
            if not (found and 1 <= int(found[1]) <= int(found[2]) <= (entry.n_words or 0)):
                raise Malformed(
                    f"`{each}` under `# words:` is no span of this sentence. "
                    "Give its first and last word, as in 2-4"
                )
            spans[key].add((int(found[1]) - 1, int(found[2])))
    return spans


def _require_no_crossing(typed: list[_Typed], marked: set[Span]) -> None:
    """A bracket typed across a guess takes the guess's `]`, and so both would be misread."""
    lost = marked - {each[:2] for each in typed}
    own_ends = {each.end for each in typed if not each.mark}
    for each in typed if lost else ():
        is_moved = each.mark and each[:2] not in marked
        if is_moved and any(i == each.start for i, _ in lost) and own_ends & {j for _, j in lost}:
            raise Malformed(
                f"a new bracket crosses `[{each.label or ''}{each.mark}` at word {each.start + 1}, "
                "and brackets must nest. Delete that guess's label, its [ and its ]"
            )


def _remark_on_layout(document: Document, found: list[Entry]) -> None:
    for earlier, entry in zip([None, *found], found, strict=False):
        is_next = earlier and earlier.notes and earlier.line + len(earlier.lines) == entry.line
        if is_next and not entry.notes:
            kind = (
                "Read {} line(s) as new sentences, although they have no `# source:` of their own. "
                "Indent a line that goes on with the one above"
            )
            document.remark(kind, entry.line)
        if not entry.notes and _PENN_TREE.search(entry.lines[0]):
            kind = "Read the round brackets of {} line(s) as words. Keep trees in another file"
            document.remark(kind, entry.line)


def describe_answers(answers: Counter[str]) -> str:
    return (
        f"Of the brackets in the questions, {answers['confirmed']:,} are confirmed and "
        f"{answers['rejected']:,} rejected. The {answers['unchecked']:,} unchecked are ignored."
    )
