"""One module per file format, and the tables that name their readers and writers."""

from collections.abc import Callable

from grammar_torch.corpus.formats import bare, conll, conllu, jsonl, penn, tagged, text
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
    "conllu": conllu.read_conllu,
    "jsonl": jsonl.read_jsonl,
}
WRITERS: dict[str, Callable[[Sentence], str]] = {
    "penn": penn.format_penn,
    "bare": bare.format_bare,
    "text": text.format_plain,
    "conll": conll.format_conll,
    "jsonl": jsonl.format_jsonl,
}
