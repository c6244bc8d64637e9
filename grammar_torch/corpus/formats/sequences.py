"""RNA, DNA and proteins: FASTA, with or without Vienna's dot-bracket structures.

Each letter is a token, and each pair of bases is a bracket from the one to the other.

The `>` line is the extra `name`. A structure stands below its sequence or beside it. Energies, and
any structures after the first, are skipped. Pseudoknots are kept only under `allow_crossing`.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from reprlib import repr as brief
from string import ascii_lowercase, ascii_uppercase

from grammar_torch.corpus.brackets import Bracket, in_preorder
from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.document import Document, check_length
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.validation import Malformed

_LETTERS = re.compile(r"[A-Za-z*&.-]+")
_STRUCTURE = re.compile(r"[.,:_~&]+|(?=.*[()\[\]{}<>])[^\s\d]+")
_PLAIN_STRUCTURE = re.compile(r"(?=.*\.)[.()\[\]{}<>&]{3,}")
# An energy such as `( -1.20)`, or whatever numbers a program prints after a line.
_FIGURES = re.compile(r"(?<=\S)\s*[(\[{] *[-+]?\d.*|(?<=\S)\s+[-+]?\d.*")
_FASTA_FILE = re.compile(r"(?i)\.(fasta|fa[as]?|fna)(\.\w{2,3})?$")
_COMMENTS = ("#", ";")
# Pseudoknots are written in the later kinds of bracket, and then in letters.
_OPENERS = "([{<" + ascii_uppercase
_OPENER_OF = dict(zip(")]}>" + ascii_lowercase, _OPENERS, strict=True))
_NOT_NUCLEOTIDES = re.compile(r"[^ACGTUNacgtun&.-]")


def read_sequences(document: Document) -> list[Sentence]:
    return document.parse(_records(document), partial(_parse, document))


def is_fasta(name: str, top: list[str]) -> bool:
    """Whether a `>` name stands above lines of letters that are no words, as in a quoted mail."""
    lines = [line for line in top if not line.startswith(_COMMENTS)]
    if not lines or lines[0][0] != ">":
        return False
    body = [line for line in lines if line[0] != ">"]
    letters = "".join("".join(body).split())
    is_spaced = any(len(line.split()[0]) not in (10, len(line)) for line in body)
    shortest = 25 * len(body) if not letters.isupper() else 8 if lines[0][1:2] == " " else 3
    is_protein = len(letters) >= shortest > 0 or bool(_FASTA_FILE.search(name))
    return (
        bool(_LETTERS.fullmatch(letters))
        and not is_spaced
        and (is_protein or are_nucleotides(letters))
    )


def is_vienna(top: list[str]) -> bool:
    """Whether the first sequence has a structure below it or beside it."""
    letters = ""
    for line in top:
        if not line.startswith((">", *_COMMENTS)):
            sequence, structure = _parts(line)
            letters += sequence
            if not _LETTERS.fullmatch(letters):
                return False
            if structure:
                fits = len(structure) == len(letters)
                if not are_nucleotides(letters):  # Modified bases, or an alphabet of one's own.
                    return fits and has_structure(structure)
                return len(letters) > 3 and (fits or _is_folded(structure))
    return False


def _is_folded(structure: str) -> bool:
    return "((" in structure or len(structure) > 9


def has_structure(line: str) -> bool:
    """Whether a field of the line is a structure. `(...)` is a gap in a quotation."""
    fields = line.split() if ".." in line else ()
    return any(_PLAIN_STRUCTURE.fullmatch(f) and "(" in f and _is_folded(f) for f in fields)


def are_nucleotides(letters: str) -> bool:
    """A few may be codes for unknown or modified bases."""
    is_sequence = bool(_LETTERS.fullmatch(letters) and letters.strip("&.-*"))
    return is_sequence and len(_NOT_NUCLEOTIDES.findall(letters)) <= 0.15 * len(letters)


def n_complete_lines(document: Document) -> int:
    """The last record may go on, unless its structure is as long as its sequence."""
    if not (records := list(_records(document))):
        return len(document.lines)
    line, text = records[-1]
    parts = [_parts(each) for each in text.split("\n") if each and each[0] != ">"]
    letters, marks = (sum(len(part[at]) for part in parts) for at in (0, 1))
    return len(document.lines) if 0 < letters <= marks else line - 1


def _parts(line: str) -> tuple[str, str]:
    """The letters and the structure that a line holds, of which one may be empty."""
    fields = _FIGURES.sub("", line).split()
    if _STRUCTURE.fullmatch(fields[0]):
        return "", fields[0]
    if len(fields) == 2 and _STRUCTURE.fullmatch(fields[1]):
        return fields[0], fields[1]
    return "".join(fields), ""


def _records(document: Document) -> Iterator[Block]:
    """A record starts at a name. Without one, it starts at a sequence that continues no other."""
    lines = [
        "" if (text := line.strip()).startswith(_COMMENTS) else text for line in document.lines
    ]
    filled = [at for at, line in enumerate(lines) if line]
    parts = {at: _parts(lines[at]) for at in filled if lines[at][0] != ">"}
    starts: list[int] = []
    has_structure = False
    for at, following in pairwise([*filled, -1]):
        if at in parts and not starts and document.context and not are_nucleotides(parts[at][0]):
            continue  # The rest of a record whose structure came in an earlier piece.
        if at not in parts or not starts:
            is_start = True
        elif has_structure:
            is_folded = parts[at][1] or parts.get(following, ("", ""))[1]
            is_start = bool(is_folded or following < 0) and are_nucleotides(parts[at][0])
        else:
            is_start = bool(parts[at][0]) and starts[-1] in parts
        starts += [at] * is_start
        has_structure = (has_structure and not is_start) or (at in parts and bool(parts[at][1]))
    for start, end in pairwise([*starts, len(lines)]):
        yield Block(start + 1, "\n".join(lines[start:end]))


def _parse(document: Document, text: str, source: str) -> list[Sentence]:
    letters, structure, extras, last = "", "", {}, 0
    for offset, line in enumerate(text.split("\n")):
        if line.startswith(">"):
            extras = {"name": line[1:].strip()}
        elif line and len(structure) >= len(letters) > 0:
            document.remarks.add("Skipped {} line(s) below a sequence's first structure", source)
        elif line:
            more, marks = _parts(line)
            if more and not _LETTERS.fullmatch(more):
                raise Malformed(f"{brief(line)} is no sequence of letters. Mend the line", offset)
            letters, structure, last = letters + more, structure + marks, offset
            check_length(len(letters))
    if structure and len(structure) != len(letters):
        problem = (
            f"the structure has {len(structure)} marks, and the sequence {len(letters)} letters"
        )
        raise Malformed(f"{problem}. Give one mark for each letter", last)
    pairs = _pairs(structure, last)
    brackets = pairs if document.options.allow_crossing else _nested(pairs, structure)
    if knots := len(pairs) - len(brackets):
        kind = "Left out {} pair(s) of a pseudoknot, which cross other pairs"
        document.remarks.add(kind, source, knots)
    return [Sentence(tuple(letters), None, in_preorder(brackets), source, extras)]


def _pairs(structure: str, offset: int) -> list[Bracket]:
    """The pairs, with those in round brackets first."""
    unclosed: dict[str, list[int]] = defaultdict(list)
    pairs = []
    for at, mark in enumerate(structure):
        if mark in _OPENERS:
            unclosed[mark].append(at)
        elif unclosed[opener := _OPENER_OF.get(mark, "")]:
            pairs.append(Bracket(unclosed[opener].pop(), at + 1))
        elif mark in ")]}>":
            unclosed[mark].append(at)
    # A letter without its partner marks an unpaired base, as the x of a constraint does.
    if strays := [at for mark in "()[]{}<>" for at in unclosed[mark]]:
        problem = f"the {structure[min(strays)]!r} at position {min(strays) + 1} has no partner"
        raise Malformed(f"{problem}. Balance the structure", offset)
    return sorted(pairs, key=lambda pair: _OPENERS.index(structure[pair.start]))


def _nested(pairs: list[Bracket], structure: str) -> list[Bracket]:
    """The pairs that cross no earlier one. Those in round brackets never do."""
    partners = list(range(len(structure)))
    kept = []
    for pair in pairs:
        first, last = pair.start, pair.end - 1
        inside = () if structure[first] == "(" else partners[first:last]
        if not inside or (first <= min(inside) and max(inside) < last):
            partners[first], partners[last] = last, first
            kept.append(pair)
    return kept
