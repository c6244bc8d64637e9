"""One module per file format, and the tables that name their readers and writers."""

from collections.abc import Callable
from functools import partial

from grammar_torch.corpus.formats import (
    bare,
    conll,
    conllu,
    discontinuous,
    jsonl,
    ontonotes,
    penn,
    square,
    tagged,
    text,
)
from grammar_torch.corpus.formats.document import Document
from grammar_torch.corpus.sentence import Sentence

READERS: dict[str, Callable[[Document], list[Sentence]]] = {
    "penn": penn.read_penn,
    "untagged": bare.read_untagged,
    "psd": penn.read_psd,
    "bare": bare.read_bare,
    "text": text.read_plain,
    "tagged": tagged.read_tagged,
    "conll": conll.read_conll,
    "conllu": partial(conllu.read_dependencies, "conllu"),
    "jsonl": jsonl.read_jsonl,
    "square": square.read_square,
    "discbracket": discontinuous.read_discbracket,
    "export": discontinuous.read_export,
    "ontonotes": ontonotes.read_ontonotes,
    "conll2008": partial(conllu.read_dependencies, "conll2008"),
    "conll2009": partial(conllu.read_dependencies, "conll2009"),
    "corenlp": partial(conllu.read_dependencies, "corenlp"),
}
WRITERS: dict[str, Callable[[Sentence], str]] = {
    "penn": penn.format_penn,
    "bare": bare.format_bare,
    "text": text.format_plain,
    "conll": conll.format_conll,
    "jsonl": jsonl.format_jsonl,
}
