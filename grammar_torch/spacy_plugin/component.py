"""The pipeline component: it parses each sentence of a `Doc`, and is saved with its grammar."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Self

from spacy.language import Language
from spacy.pipeline import Sentencizer
from spacy.tokens import Doc, Span, Token
from spacy.util import minibatch

from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchError, warn
from grammar_torch.spacy_plugin.attributes import register_attributes, store_tree, words_of

if TYPE_CHECKING:
    from grammar_torch.corpus import Sentence
    from grammar_torch.grammar import Grammar

_FILE = "grammar.safetensors"
_PENN_SPELLINGS = {"“": "``", "”": "''", "‘": "`", "…": "...", "—": "--"}


class GrammarComponent:
    """Gives each sentence a tree. A `Doc` without sentence boundaries gets the sentencizer's.

    Args:
        grammar: A file or a run's folder, as `load_grammar` takes.
        device: `auto`, `cpu`, `cuda`, `cuda:1` or `mps`.
        max_length: Longer sentences are left unparsed.
        confidences: Whether to compute them, which takes a second pass.
    """

    def __init__(
        self,
        grammar: str | Path | None = None,
        *,
        device: str = "cpu",
        max_length: int = 500,
        confidences: bool = True,
    ) -> None:
        self.device, self.max_length, self.confidences = device, max_length, confidences
        self._path = grammar
        self._grammar: Grammar | None = None
        register_attributes()
        # `spacy.load` passes the first path again, which may be gone, and then calls `from_disk`.
        # So a path that fails is an error only when the grammar is needed.
        if grammar is not None and Path(grammar).exists():
            with suppress(GrammarTorchError):
                self._load(grammar)

    @property
    def grammar(self) -> "Grammar":
        """The grammar that parses. Set it to use one that is in memory."""
        if self._grammar is not None:
            return self._grammar
        if self._path is None:
            raise ConfigError('The component has no grammar. Give config={"grammar": PATH}.')
        return self._load(self._path)

    @grammar.setter
    def grammar(self, grammar: "Grammar") -> None:
        self._grammar = grammar

    def __call__(self, doc: Doc) -> Doc:
        self._parse([doc])
        return doc

    def pipe(self, docs: Iterable[Doc], *, batch_size: int = 1000) -> Iterator[Doc]:
        """Parse the sentences of `batch_size` documents together."""
        for batch in minibatch(docs, batch_size):
            self._parse(batch)
            yield from batch

    def to_disk(self, path: str | Path, *, exclude: Iterable[str] = ()) -> None:
        Path(path).mkdir(parents=True, exist_ok=True)
        self.grammar.save(Path(path, _FILE))

    def from_disk(self, path: str | Path, *, exclude: Iterable[str] = ()) -> Self:
        self._load(Path(path, _FILE))
        return self

    def to_bytes(self, *, exclude: Iterable[str] = ()) -> bytes:
        with TemporaryDirectory() as folder:
            self.to_disk(folder)
            return Path(folder, _FILE).read_bytes()

    def from_bytes(self, data: bytes, *, exclude: Iterable[str] = ()) -> Self:
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            Path(folder, _FILE).write_bytes(data)
            return self.from_disk(folder)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        register_attributes()  # A pickled pipeline may arrive in a new process.

    def _load(self, path: str | Path) -> "Grammar":
        from grammar_torch.grammar import load_grammar

        self.grammar = load_grammar(path, device=self.device)
        return self.grammar

    def _parse(self, docs: list[Doc]) -> None:
        from grammar_torch.grammar.parsing.confidence import Confidence

        grammar = self.grammar
        spans = [sentence for doc in docs for sentence in _sentences(doc)]
        sentences = [_as_sentence(span, grammar) for span in spans]
        if not sentences:
            return
        if self.confidences:
            found = grammar.confidences(sentences, max_length=self.max_length)
        else:
            found = [*map(Confidence, grammar.parse_all(sentences, max_length=self.max_length))]
        for span, each in zip(spans, found, strict=True):
            store_tree(span, each)
        if failures := Counter(each.parse.failure for each in found if each.parse.failure):
            reasons = ", ".join(f"{reason}: {count:,}" for reason, count in failures.items())
            warn(f"Some sentences got a flat NOPARSE tree ({reasons}). See ._.parse_failure.")


@Language.factory(
    "grammar_torch",
    default_config={"grammar": None, "device": "cpu", "max_length": 500, "confidences": True},
)
def make_component(
    nlp: Language, name: str, grammar: str | None, device: str, max_length: int, confidences: bool
) -> GrammarComponent:
    """The factory behind `nlp.add_pipe("grammar_torch")`."""
    return GrammarComponent(grammar, device=device, max_length=max_length, confidences=confidences)


def _sentences(doc: Doc) -> list[Span]:
    if not doc.has_annotation("SENT_START"):
        Sentencizer()(doc)
    return [sentence for sentence in doc.sents if words_of(sentence)]


def _as_sentence(span: Span, grammar: "Grammar") -> "Sentence":
    """The words of `span`, with whichever of spaCy's two kinds of tag the grammar knows better."""
    from grammar_torch.corpus import Sentence

    tokens, known = words_of(span), grammar.vocabulary
    words = tuple(_spelling(token, grammar) for token in tokens)
    layers = [tuple(token.tag_ for token in tokens), tuple(token.pos_ for token in tokens)]
    tags = max(filter(all, layers), key=lambda row: sum(t in known for t in row), default=None)
    reads_tags = grammar.preprocessing.terminals == "tags"
    if reads_tags and tags is None and not all(word in known for word in words if word.isalpha()):
        raise CorpusError(
            f"The grammar reads tags, and {span.text[:40]!r} lacks some. Put a tagger before the "
            "grammar_torch component, or train the grammar with --terminals words."
        )
    return Sentence(words, tags)


def _spelling(token: Token, grammar: "Grammar") -> str:
    """Respell a quote or a dash as treebanks do, if the grammar knows only their spelling."""
    word = token.text
    penn = _PENN_SPELLINGS.get(word) or word.replace("’", "'")
    if word == '"':
        is_joined = not token.whitespace_ and token.i + 1 < len(token.doc)
        penn = "``" if is_joined and token.nbor().text[0].isalnum() else "''"
    return penn if word not in grammar.vocabulary and penn in grammar.vocabulary else word
