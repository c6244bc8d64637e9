"""Plain text: one sentence a line, its tokens between spaces."""

import re
from collections.abc import Callable
from functools import cache, partial

from grammar_torch.corpus.formats.document import Document, sample_lines
from grammar_torch.corpus.formats.prose import looks_untokenised, read_prose
from grammar_torch.corpus.formats.tokens import code, escape_spaces, split_fields, unescape_spaces
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tagsets import is_tag

COMMENT = re.compile(r"\s*(#(?!/)|\*x\*|;;|//\s|%[%\s])")
# In plain text, a # that is joined to a word is a hashtag.
_TEXT_COMMENT = re.compile(rf"(?!\s*#[^\s#]){COMMENT.pattern}")


def read_plain(document: Document) -> list[Sentence]:
    first = skip_text_header(document)
    if document.options.tokenise:
        return read_prose(document, first)
    if not document.options.characters and looks_untokenised(sample_lines(document.lines[first:])):
        document.remark_on_file(
            "Punctuation is joined to the words, and each line was taken for a sentence. "
            "If this is prose, give --tokenise"
        )
    word_of = document.parsers.setdefault("text", cache(unescape_spaces))  # Each is stored once.
    return document.parse(document.filled_lines(first), partial(_parse, word_of))


def format_plain(sentence: Sentence) -> str:
    return protect_from_header(" ".join(map(escape_spaces, sentence.words)), _TEXT_COMMENT)


def header_length(lines: list[str], comment: re.Pattern[str] = _TEXT_COMMENT) -> int:
    """The number of comment and blank lines at the top. Further down, # is a token."""
    body = (at for at, line in enumerate(lines) if line.strip() and not _is_comment(line, comment))
    return next(body, len(lines))


def skip_header(document: Document, comment: re.Pattern[str] = COMMENT) -> int:
    """The index of the first line of text. Either reading of a # line is reported."""
    if document.are_cells:
        return 0
    first = header_length(document.lines, comment) if document.may_have_header else 0
    for line, text in enumerate(document.lines, 1):
        if _is_comment(text, comment):
            kind = "Skipped {} comment line(s) at the top of the file"
            if line > first:
                kind = "Read {} line(s) as text that look like comments but are not at the top"
            document.remark(kind, line)
    return first


def skip_text_header(document: Document) -> int:
    return skip_header(document, _TEXT_COMMENT)


def protect_from_header(line: str, comment: re.Pattern[str] = COMMENT) -> str:
    return code(line[0]) + line[1:] if _is_comment(line, comment) else line


def _is_comment(line: str, comment: re.Pattern[str]) -> bool:
    """`# CD NNS` is a sentence of tags, since # is Penn's tag for the pound sign."""
    if not comment.match(line):
        return False
    tokens = line.replace("(", " ").replace(")", " ").split()
    return set(tokens) == {"#"} or not all(map(is_tag, tokens))


def _parse(word_of: Callable[[str], str], text: str, source: str) -> list[Sentence]:
    return [Sentence(tuple(map(word_of, split_fields(text))), source=source)]
