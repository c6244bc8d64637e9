"""Kinds of file that no reader takes, known by sight so that none passes for text or trees."""

import re
from typing import NamedTuple

from grammar_torch.corpus.formats.document import Document, ForeignFormat, even_sample, share
from grammar_torch.corpus.formats.tree_lines import TYPED_DEPENDENCY

_CONVERT = "Convert it to Penn trees, CoNLL-U or JSON Lines"
_SAVE_AS_TEXT = "Save its text alone, with no markup"
_USUAL = 0.3  # The share of lines that make a file one of these kinds.


class _Kind(NamedTuple):
    """A kind of file, the `sign` that its lines bear, and the way in which it `opens`."""

    name: str
    cure: str
    sign: re.Pattern[str]
    opens: re.Pattern[str] | None = None


_NEVER = re.compile(r"(?!)")
# `<unk>`, `<s>` and `</s>` are the tokens of language models.
_MARKUP = _Kind(
    "XML or HTML",
    f"{_CONVERT}, or save its text alone",
    re.compile(r"<(?:[A-Za-z][\w:.-]*\s+[\w:.-]+=[\"'\w][^<>]*|/(?!s>)[A-Za-z][\w:.-]*)>"),
    re.compile(r"<(\?xml|!--|!(?i:doctype)|(?i:html)\b|[A-Za-z][\w:.-]*\s+[\w:.-]+=)"),
)
_KINDS = (
    _Kind("CCGbank derivations", _CONVERT, re.compile(r"\(<[TL] \S+ \S+ ")),
    _Kind("Sinica Treebank trees", _CONVERT, re.compile(r"[(|][Hh]ead:[A-Za-z]\w*[:(]")),
    _Kind(
        "Sinica's tagged text",
        "Write each token as word/TAG",
        re.compile(r"(?:[^\x00-\x7f]\([A-Z]\w*\)\s+[^\s(]*){2}\("),
    ),
    _Kind(
        "trees written as terms, such as s(np(a))", _CONVERT, re.compile(r"^\w+\(\w+\(.*\)\)\.?$")
    ),
    _Kind("the rules of a grammar", "Give sentences or trees", re.compile(r"^[A-Z]\w* -+> \S")),
    _Kind(
        "numbered words, as in 0=word, without discbracket's tags",
        "Give each word a tag, as in (TAG 0=word), or remove the numbers",
        re.compile(r"(?<![^\s(\[])0=[^\W\d].*(?<![^\s(\[])1=\S"),
    ),
    _Kind("AMR graphs", _CONVERT, re.compile(r"(?:^|:\S+ )\([a-z]\w{0,3} / [a-z]")),
    _Kind(
        "CoreNLP's report for reading",
        "Run CoreNLP with -outputFormat conll or conllu",
        re.compile(r"\[Text=\S+ CharacterOffsetBegin="),
        re.compile(r"Sentence #\d+ \(\d+ tokens|Document: ID="),
    ),
    _Kind(
        "Python lists or trees",
        'Write each sentence as JSON, as in {"words": ["a", "bell"]}',
        re.compile(r"^(?:\[[\[(]*u?'[^']*', ?['\"]|Tree\(['\"])"),
    ),
    _Kind(
        "MeCab's rows of morphemes",
        "Run MeCab with -Owakati",
        re.compile(r"^\S+\t[^\x00-\x7f]+(?:,[^\s,]*){5}"),
    ),
    _Kind("trees in braces", _CONVERT, re.compile(r"\{(?:S|[NVP]P) [^{}]*\{[A-Z]+ ")),
    _Kind("a table in Markdown", "Save it as CSV", re.compile(r"^\|[^|]+\|.+\|$")),
    _Kind("LaTeX", "Keep only its text or its trees", _NEVER, re.compile(r"\\documentclass\b")),
    _Kind("an RTF or PDF document", _SAVE_AS_TEXT, _NEVER, re.compile(r"\{\\rtf|%PDF-")),
)
# Beside trees these are annotation that the readers pass over.
_KINDS_WITHOUT_TREES = (
    _MARKUP,
    _Kind("Stanford dependencies with no trees", "Have the parser print trees", TYPED_DEPENDENCY),
)
_TREE_START = re.compile(r"\(\s*(\(|[A-Z]\S*\s*(\(|$))")
_ANNOTATION_IN_TEXT = re.compile(
    rf"{_MARKUP.sign.pattern}|<\w+ ?/>|\[(?:\.?(?:S|[NVP]P)|IN:\w+|SL:\w+) |(?<!\S)0=[^\W\d]"
    r"|(?:[_/](?:DT|NN[PS]?|VB[DZ]?|PRP|IN|JJ) \S+){2}[_/][A-Z.]"
)


def refuse_foreign(document: Document, sample: list[str]) -> None:
    """Stop if the document is of a kind that is known and not read."""
    has_trees = any(map(_TREE_START.match, sample))
    first = next(filter(None, map(str.strip, document.lines)), "")
    lines = even_sample(sample, 200)
    for kind in _KINDS if has_trees else (*_KINDS, *_KINDS_WITHOUT_TREES):
        is_usual = share(lines, kind.sign.search) >= _USUAL
        # An element that wraps the whole file may hold many lines of plain words.
        is_wrapped = kind is _MARKUP and first[:1] == "<" and _MARKUP.sign.search(sample[-1])
        if is_usual or is_wrapped or (kind.opens and kind.opens.match(first)):
            raise ForeignFormat(
                f"{document.name} looks like {kind.name}, which cannot be read. {kind.cure}."
            )


def remark_on_annotation(document: Document) -> None:
    """Name the lines of a plain text that hold markup, labelled brackets or tags."""
    for number, line in enumerate(document.lines, 1):
        has_marks = "<" in line or "[" in line or "=" in line or "/" in line or "_" in line
        if has_marks and _ANNOTATION_IN_TEXT.search(line[:2000]):
            kind = "Read {} line(s) as plain words although they hold markup, labels or tags"
            document.remark(kind, number)
