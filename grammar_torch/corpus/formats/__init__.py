"""One module for each file format, and the table of writers."""

from collections.abc import Callable

from grammar_torch.corpus.formats import bare, conll, jsonl, penn, text
from grammar_torch.corpus.sentence import Sentence

WRITERS: dict[str, Callable[[Sentence], str]] = {
    "penn": penn.format_penn,
    "bare": bare.format_bare,
    "text": text.format_plain,
    "conll": conll.format_conll,
    "jsonl": jsonl.format_jsonl,
}
