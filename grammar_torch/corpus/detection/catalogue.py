"""Every format that is known, each in one record.

A file is in the first format whose signature it bears. If it bears none, the first record that
detects it gives the readings, so the more distinctive formats come first. What no record claims is
plain text.
"""

import re
from collections.abc import Callable
from functools import partial

from grammar_torch.corpus.detection import boundaries, foreign, hints
from grammar_torch.corpus.detection.columns import column_formats
from grammar_torch.corpus.detection.evidence import Evidence
from grammar_torch.corpus.detection.record import Format, Refused
from grammar_torch.corpus.formats import (
    bare,
    chat,
    conll,
    conllu,
    discontinuous,
    jsonl,
    ontonotes,
    penn,
    sequences,
    square,
    tagged,
    text,
)
from grammar_torch.corpus.formats.document import Document, ForeignFormat, share
from grammar_torch.corpus.formats.typed import bracketed_prose, entries, questions
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tables import json_fields, token_rows
from grammar_torch.corpus.tables.table import Table

_TREE_LINE = re.compile(r"^\(\S|\)$|^\[\S.*\]$")


def _at_top(test: Callable[[list[str]], object]) -> Callable[[Evidence], object]:
    """The signature of a format that the cells of a table cannot be in."""
    return lambda evidence: not evidence.document.are_cells and test(evidence.top)


def _trees(
    name: str,
    looks_like: str,
    read: Callable[[Document], list[Sentence]],
    complete_lines: Callable[[Document], int] = boundaries.closed_trees,
) -> Format:
    """A format of round brackets. One census of a file's symbols tells these apart."""
    return Format(
        name,
        looks_like,
        read,
        signature=lambda evidence: evidence.treebank == name,
        detect=lambda e: e.tree_readings if e.tree_readings[:1] == [name] else [],
        complete_lines=complete_lines,
    )


def _rows(
    name: str,
    looks_like: str,
    read: Callable[[Document], list[Sentence]],
    detect: Callable[[Evidence], list[str]],
) -> Format:
    """A format that gives each token a row, and ends a sentence with a blank line."""
    return Format(
        name,
        looks_like,
        read,
        detect=lambda evidence: [] if evidence.document.are_cells else detect(evidence),
        complete_lines=boundaries.paragraphs,
        spans_rows=True,
    )


def _dependencies(name: str) -> Format:
    read = partial(conllu.read_dependencies, name)
    return _rows(name, "dependencies", read, lambda e: [name] * (e.dependencies == name))


def _table(test: Callable[[Table], object]) -> Refused:
    def refusal(evidence: Evidence) -> ForeignFormat:
        assert evidence.table
        return evidence.table.refusal(evidence.document.name)

    return Refused(refusal, detect=lambda evidence: evidence.table and test(evidence.table))


def _conll_readings(evidence: Evidence) -> list[str]:
    sample = evidence.sample
    is_trees = evidence.square_readings == ["square"] or share(sample, _TREE_LINE.search) >= 0.5
    return [] if is_trees else column_formats(evidence.document, sample)


def _json_readings(evidence: Evidence) -> list[str]:
    if not jsonl.is_json(evidence.document.name, evidence.top, evidence.sample):
        return []
    json_fields.require_words(evidence.document)
    return ["jsonl"]


def _prose_readings(evidence: Evidence) -> list[str]:
    if not evidence.document.options.tokenise:
        return []
    lines = [text for line in evidence.body if (text := line.strip())]  # One label is enough.
    return ["prose"] * bracketed_prose.is_bracketed_prose(lines, evidence.square_readings)


CATALOGUE: tuple[Format | Refused, ...] = (
    Format(
        "questions",
        "a file of questions",
        questions.read_questions,
        signature=lambda e: not e.document.are_cells and entries.DECLARATION.match(e.first_line),
        complete_lines=entries.n_complete_lines,
    ),
    Format(
        "rows",
        "a token a row",
        token_rows.read_rows,
        detect=lambda evidence: ["text"] * token_rows.has_parenthesis_tokens(evidence.document),
        complete_lines=token_rows.n_complete_rows,
    ),
    Format(
        "chat",
        "a transcript in CHAT",
        chat.read_chat,
        signature=_at_top(chat.is_chat),
        complete_lines=chat.n_complete_lines,
    ),
    Format(
        "vienna",
        "dot-bracket structures",
        sequences.read_sequences,
        signature=lambda evidence: sequences.is_vienna(evidence.top),
        complete_lines=sequences.n_complete_lines,
    ),
    Format(
        "fasta",
        "sequences in FASTA",
        sequences.read_sequences,
        signature=lambda e: not e.document.are_cells and sequences.is_fasta(e.document.name, e.top),
        complete_lines=sequences.n_complete_lines,
    ),
    Format(
        "export",
        "NEGRA's export format",
        discontinuous.read_export,
        signature=_at_top(discontinuous.is_export),
        complete_lines=boundaries.exported_sentences,
    ),
    Format(
        "discbracket",
        "trees over numbered words",
        discontinuous.read_discbracket,
        signature=lambda e: e.has_brackets and discontinuous.is_discbracket(e.top),
        complete_lines=boundaries.closed_trees,
    ),
    Format("jsonl", "JSON Lines", jsonl.read_jsonl, detect=_json_readings),
    *map(_dependencies, ("conllu", "conll2008", "conll2009", "corenlp")),
    _rows(
        "ontonotes",
        "the rows of OntoNotes",
        ontonotes.read_ontonotes,
        lambda evidence: ["ontonotes"] * bool(ontonotes.tree_column(evidence.sample)),
    ),
    *foreign.KINDS,
    _table(lambda table: table.text_columns or table.delimiter != "\t" or table.is_unbroken),
    Format(
        "tagged",
        "words with their tags",
        tagged.read_tagged,
        detect=lambda evidence: tagged.tagged_formats(evidence.document.name, evidence.sample),
        complete_lines=boundaries.tagged_sentences,
    ),
    _rows("conll", "a column of tokens", conll.read_conll, _conll_readings),
    _table(bool),
    Format(
        "prose",
        "prose with typed phrases",
        bracketed_prose.read_bracketed_prose,
        detect=_prose_readings,
        complete_lines=bracketed_prose.n_complete_lines,
    ),
    Format(
        "square",
        "phrases in square brackets",
        square.read_square,
        detect=lambda evidence: evidence.square_readings,
        complete_lines=boundaries.closed_squares,
    ),
    _trees("penn", "labelled trees", penn.read_penn),
    _trees("psd", "labelled trees", penn.read_psd),
    _trees("untagged", "labelled trees", bare.read_untagged),
    _trees("bare", "brackets with no labels", bare.read_bare, boundaries.closed_brackets),
    Format(
        "text",
        "plain text",
        text.read_plain,
        complete_lines=boundaries.prose_sentences,
        hint=hints.remark_on_text,
    ),
)
FORMATS = {record.name: record for record in CATALOGUE if isinstance(record, Format)}
