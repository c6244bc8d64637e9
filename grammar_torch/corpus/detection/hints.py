"""Remarks on a file that was taken for plain text, but may be meant as something else."""

import re

from grammar_torch.corpus.detection.foreign import MARKDOWN, MARKUP
from grammar_torch.corpus.formats.document import Document, even_sample, share
from grammar_torch.corpus.formats.sequences import are_nucleotides
from grammar_torch.corpus.formats.square import SPACED_PHRASE
from grammar_torch.corpus.formats.typed.bracketed_prose import remark_on_phrases

_ANNOTATION = re.compile(
    rf"{MARKUP.pattern}|<\w+ ?/>|\[(?:\.?(?:S|[NVP]P)|IN:\w+|SL:\w+) |(?<!\S)0=[^\W\d]"
    rf"|(?:[_/](?:DT|NN[PS]?|VB[DZ]?|PRP|IN|JJ) \S+){{2}}[_/][A-Z.]|{MARKDOWN.pattern}"
)
# Chinese, Japanese and Thai have no spaces, and no word is so long.
_UNSPACED = re.compile(r"(?=.*[\u0e00-\u0e7f\u3040-\u9fff])\S{6,}|\S{25,}")


def remark_on_text(document: Document) -> None:
    """Point out markup, labels, tags, brackets that became tokens, and lines of one long token."""
    for number, line in enumerate(document.lines, 1):
        has_marks = "<" in line or "[" in line or "=" in line or "/" in line or "_" in line
        if (has_marks or "**" in line) and _ANNOTATION.search(line[:2000]):
            kind = "Read {} line(s) as plain words although they hold markup, labels or tags"
            document.remark(kind, number)
    if document.options.tokenise:
        remark_on_phrases(document)
    if document.options.characters:
        return
    lines = [text for line in even_sample(document.lines, 200) if (text := line[:2000].strip())]
    is_balanced = all(line.count("[") == line.count("]") for line in lines)
    if not document.options.tokenise and is_balanced and share(lines, SPACED_PHRASE.search) >= 0.1:
        document.remark_on_file(
            "Read square brackets as tokens. If they mark phrases, give --format square"
        )
    if share(lines, _is_unsplit) >= 0.7:
        document.remark_on_file(
            "Each line is one long token. If each character is a token, give --characters"
        )


def _is_unsplit(line: str) -> bool:
    return " " not in line and bool(
        _UNSPACED.fullmatch(line) or (len(line) > 7 and are_nucleotides(line))
    )
