"""Kinds of file that no reader takes, known by sight so that none passes for text or trees."""

import re
from collections.abc import Callable
from itertools import pairwise

from grammar_torch.corpus.detection.evidence import Evidence
from grammar_torch.corpus.detection.record import Refused
from grammar_torch.corpus.formats.document import ForeignFormat, share
from grammar_torch.corpus.formats.sequences import has_structure
from grammar_torch.corpus.formats.tree_lines import TYPED_DEPENDENCY

_CONVERT = "Convert it to Penn trees, CoNLL-U or JSON Lines"
_SAVE_AS_TEXT = "Save its text alone, with no markup"
_TO_FASTA = "Convert it to FASTA, with any structures in dot-bracket notation"
_USUAL = 0.3  # The share of lines that make a file one of these kinds.

# `<unk>`, `<s>` and `</s>` are the tokens of language models.
MARKUP = re.compile(r"<(?:[A-Za-z][\w:.-]*\s+[\w:.-]+=[\"'\w][^<>]*|/(?!s>)[A-Za-z][\w:.-]*)>")
MARKDOWN = re.compile(r"(?<![\w*])\*\*\w[^*]*(?<! )\*\*|\[[^\[\]]+\]\([^\s()./#]*[./#][^\s()]*\)")
_MARKDOWN_SIGNS = {
    "link": MARKDOWN,
    "emphasis": re.compile(r"(?<!\S)([*_`])[a-z][^*_`]*(?<! )\1(?![^\s.,;:])"),
    "fence": re.compile(r"^```\w*$"),
    "title": re.compile(r"^# \w"),
    "heading": re.compile(r"^#{2,6} \w"),
    "item": re.compile(r"^[-*>] \w"),
}
# A stop that stands apart, or a row of columns.
_TOKENISED = re.compile(r" [.?!]$|\t|^\S+( \S+){0,3} (O|[BI]-\w+)$")
_MARKDOWN_FILE = re.compile(r"(?i)\.(md|markdown|rmd)(\.\w{2,3})?$")
_KOREAN_MORPHEMES = r"/(?<=[가-힣]/)(?:[A-Za-z]{1,4} ?\+ ?[^\s/]+/[A-Za-z]|NN[GB]\))"


def _kind(
    name: str,
    cure: str,
    sign: str | Callable[[str], object] | None = None,
    *,
    opens: str | None = None,
    shows: Callable[[Evidence], object] | None = None,
    in_trees: str | None = None,
    beside_trees: bool = False,
) -> Refused:
    """The record of a kind of file.

    Args:
        name: What the message calls it.
        cure: What the message advises.
        sign: A pattern or a test that many of its lines match.
        opens: A pattern that its first line matches.
        shows: A test of the whole file.
        in_trees: A pattern near the top that tells its trees from Penn's.
        beside_trees: Whether it is annotation that the readers of trees pass over.
    """
    bears = re.compile(sign).search if isinstance(sign, str) else sign
    mark = re.compile(in_trees) if in_trees else None

    def detect(evidence: Evidence) -> object:
        if (evidence.table and evidence.table.names) or (beside_trees and evidence.has_trees):
            return False
        return (
            (bears and share(evidence.small_sample, bears) >= _USUAL)
            or (opens and re.match(opens, evidence.first_line))
            or (shows and shows(evidence))
        )

    def signature(evidence: Evidence) -> object:
        return mark and evidence.top[0][0] in "(;" and mark.search(evidence.top_text)

    def refusal(evidence: Evidence) -> ForeignFormat:
        file = evidence.document.name
        return ForeignFormat(f"{file} looks like {name}, which cannot be read. {cure}.")

    return Refused(refusal, signature, detect)


def _is_one_element(evidence: Evidence) -> object:
    """An element that wraps the whole file may hold many lines of plain words."""
    return evidence.first_line[:1] == "<" and MARKUP.search(evidence.sample[-1])


def _is_markdown(evidence: Evidence) -> bool:
    """A few signs are enough if they are of two kinds, and one is if the file is named so."""
    document = evidence.document
    if document.are_cells:  # A table of posts has no text to save alone, so it gets a warning.
        return False
    if share(evidence.small_sample, MARKDOWN.search) >= _USUAL:
        return True
    lines = [text for line in document.lines[:200] if (text := line[:2000].strip())]
    shares = {name: share(lines, sign.search) for name, sign in _MARKDOWN_SIGNS.items()}
    found = {name for name in shares if shares[name]}
    if _MARKDOWN_FILE.search(document.name):
        return bool(found)
    top = document.lines[: len(lines)]
    has_comments = any(line and below[:1] == "#" for line, below in pairwise(top))
    # Plain text has comments too, and a novel has dashes and _emphasis_.
    comments = {"title", "heading"} if has_comments else {"title"}
    is_plain = found - {"item"} <= comments or found == {"emphasis", "item"}
    if is_plain or share(lines, _TOKENISED.search) >= _USUAL:
        return False
    needed = 2 if "link" in found or "" in top[1:] else 3
    return len(found) >= needed and sum(shares.values()) >= 0.1


def _is_fastq(evidence: Evidence) -> bool:
    top = evidence.top
    has_marks = len(top) > 3 and top[0][0] + top[2][0] == "@+"
    return has_marks and len(top[1]) == len(top[3]) and " " not in top[1]


KINDS = (
    _kind("CGELBank's trees", _CONVERT, in_trees=r":(?:Head|Coordinate|Subj)\S*\s+\([\w/ ]+\s+:\w"),
    _kind(
        "the morphemes of the Sejong corpus",
        _CONVERT,
        _KOREAN_MORPHEMES,
        in_trees=_KOREAN_MORPHEMES,
    ),
    _kind(
        "brat's standoff annotations",
        "Convert it and its text to CoNLL rows",
        r"^(?:T\d+\s+\S+ \d+ \d+(?:;\d+ \d+)*\s"
        r"|[RE]\d+\s+\S+(?: \S+)?:[TE]\d|[AMN]\d+\t\S+ [TE]\d)",
    ),
    _kind("CCGbank derivations", _CONVERT, r"\(<[TL] \S+ \S+ "),
    _kind("Sinica Treebank trees", _CONVERT, r"[(|][Hh]ead:[A-Za-z]\w*[:(]"),
    _kind(
        "Sinica's tagged text",
        "Write each token as word/TAG",
        r"(?:[^\x00-\x7f]\([A-Z]\w*\)\s+[^\s(]*){2}\(",
    ),
    _kind("trees written as terms, such as s(np(a))", _CONVERT, r"^\w+\(\w+\(.*\)\)\.?$"),
    _kind(
        "the rules of a grammar",
        "Give sentences or trees",
        r"^[A-Z]\w*(\[.*\])? (-+>|→) \S|^\S+ ::= \S",
    ),
    _kind(
        "numbered words, as in 0=word, without discbracket's tags",
        "Give each word a tag, as in (TAG 0=word), or remove the numbers",
        r"(?<![^\s(\[])0=[^\W\d].*(?<![^\s(\[])1=\S",
    ),
    _kind("AMR graphs", _CONVERT, r"(?:^|:\S+ )\([a-z]\w{0,3} / [a-z]"),
    _kind(
        "CoreNLP's report for reading",
        "Run CoreNLP with -outputFormat conll or conllu",
        r"\[Text=\S+ CharacterOffsetBegin=",
        opens=r"Sentence #\d+ \(\d+ tokens|Document: ID=",
    ),
    _kind(
        "Python lists or trees",
        'Write each sentence as JSON, as in {"words": ["a", "bell"]}, or print each tree',
        r"^(?:\[[\[(]*u?'[^']*', ?['\"]|\[?\w*Tree\(['\"])",
    ),
    _kind(
        "trees that pretty_print drew",
        "Print each tree with print",
        r"^(?=.*(?:_\||\|_|[┴┼]))[_| ┌┐┴┼─│]+$|^[|│](?: {2,}[|│])+$",
    ),
    _kind(
        "MeCab's rows of morphemes",
        "Run MeCab with -Owakati",
        r"^\S+\t[^\x00-\x7f]+(?:,[^\s,]*){5}",
    ),
    _kind("trees in braces", _CONVERT, r"\{(?:S|[NVP]P) [^{}]*\{[A-Z]+ "),
    _kind(
        "dot-bracket structures in a layout of their own",
        "Give each a line with > and its name, a line with its sequence, and then its structure",
        has_structure,
    ),
    _kind(
        "an alignment or a GenBank record",
        _TO_FASTA,
        opens=r"# STOCKHOLM|CLUSTAL(?!.*[.?!]$)|LOCUS {3}",
    ),
    _kind("base pairs in BPSEQ or CT", _TO_FASTA, r"^\d+\s+[ACGUT]\s+\d+((\s+\d+){3})?$"),
    _kind("FASTQ", _TO_FASTA, shows=_is_fastq),
    _kind("a table in Markdown", "Save it as CSV", r"^\|[^|]+\|.+\|$"),
    _kind("LaTeX", "Keep only its text or its trees", opens=r"\\documentclass\b"),
    _kind("an RTF or PDF document", _SAVE_AS_TEXT, opens=r"\{\\rtf|%PDF-"),
    _kind(
        "XML or HTML",
        f"{_CONVERT}, or save its text alone",
        MARKUP.search,
        opens=r"<(\?xml|!--|!(?i:doctype)|(?i:html)\b|[A-Za-z][\w:.-]*\s+[\w:.-]+=)",
        shows=_is_one_element,
        beside_trees=True,
    ),
    _kind("Markdown", _SAVE_AS_TEXT, shows=_is_markdown, beside_trees=True),
    _kind(
        "Stanford dependencies with no trees",
        "Have the parser print trees",
        TYPED_DEPENDENCY.search,
        beside_trees=True,
    ),
)
