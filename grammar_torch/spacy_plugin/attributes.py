"""A sentence's tree as plain data in its `Doc`, and the attributes of spans that read it.

The data are an attribute of the sentence, and count characters from its start. So they survive
serialisation, `Doc.from_docs`, `Span.as_doc`, and the merging of tokens.

Tokens have the same attributes, except for `children` and `constituents`. White space is in no
tree.
"""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from spacy.tokens import Span, Token

from grammar_torch.errors import GrammarError

if TYPE_CHECKING:
    from grammar_torch.grammar.parsing.confidence import Confidence

_TREE = "grammar_torch_tree"


class _Node(NamedTuple):
    """A word, or a span with its chain of labels. Nodes are listed in preorder."""

    start: int
    end: int
    parent: int | None
    labels: list[str]
    confidences: list[float | None]
    leaf: str | None  # How a word is written in a tree, as in `(NN bell)`.


def words_of(span: Span) -> list[Token]:
    return [token for token in span if not token.is_space]


def store_tree(sentence: Span, found: "Confidence") -> None:
    """Keep the parse of the `words_of(sentence)`."""
    from grammar_torch.corpus.formats.tokens import escape
    from grammar_torch.corpus.tagsets import PARENTHESIS_NAMES

    def written(token: str) -> str:
        return escape(PARENTHESIS_NAMES.get(token, token))

    tree, words = found.parse.sentence, words_of(sentence)
    probabilities = {each[:3]: each.probability for each in found.brackets}
    chains: dict[tuple[int, int], list[str]] = {(0, len(words)): []} if words else {}
    chains |= {(at, at + 1): [] for at in range(len(words))}
    for start, end, label in tree.brackets:
        chains.setdefault((start, end), []).append(label or "")
    nodes: list[_Node] = []
    above: list[tuple[int, int]] = []  # The number and the end of each open node.
    for (i, j), labels in sorted(chains.items(), key=lambda item: (item[0][0], -item[0][1])):
        while above and above[-1][1] <= i:
            above.pop()
        leaf = written(words[i].text) if j - i == 1 else None
        if leaf and tree.tags:
            leaf = f"({written(tree.tags[i])} {leaf})"
        start, end = _characters(words[i:j], sentence)
        confidences = [probabilities.get((i, j, label or None)) for label in labels]
        nodes.append(_Node(start, end, above[-1][0] if above else None, labels, confidences, leaf))
        above.append((len(nodes) - 1, j))
    sentence._.set(_TREE, {"failure": found.parse.failure, "nodes": [*map(list, nodes)]})


def register_attributes() -> None:
    """Define the attributes. A component does so when it is made."""
    Span.set_extension(_TREE, default=None, force=True)
    for name in "parse_string", "labels", "confidences", "parent", "parse_failure":
        Span.set_extension(name, getter=partial(_of_span, name), force=True)
        Token.set_extension(name, getter=partial(_of_token, name), force=True)
    for name in "children", "constituents":
        Span.set_extension(name, getter=partial(_of_span, name), force=True)


def _of_span(name: str, span: Span) -> Any:
    return getattr(_Constituent(span), name)()


def _of_token(name: str, token: Token) -> Any:
    return _of_span(name, token.doc[token.i : token.i + 1])


def _characters(words: list[Token], sentence: Span) -> tuple[int, int]:
    return words[0].idx - sentence.start_char, words[-1].idx + len(words[-1]) - sentence.start_char


class _Constituent:
    """A span in its sentence's tree. White space is in no tree, and has the empty answers."""

    def __init__(self, span: Span) -> None:
        words = words_of(span)
        self._failure, self._nodes, self._at = None, [], 0
        if not words:
            return
        has_sentences = span.doc.has_annotation("SENT_START")
        self._sentence = words[0].sent if has_sentences else span.doc[:]
        if (stored := self._sentence._.get(_TREE)) is None:
            raise GrammarError(
                f"{span.text[:40]!r} has no tree. Run the grammar_torch component after any that "
                "sets sentence boundaries, and give a DocBin store_user_data=True."
            )
        self._failure, self._nodes = stored["failure"], [_Node(*each) for each in stored["nodes"]]
        wanted = _characters(words, self._sentence)
        matches = [at for at, node in enumerate(self._nodes) if node[:2] == wanted]
        if not matches:
            raise GrammarError(
                f"{span.text[:40]!r} is no constituent. Take one from its sentence's "
                "._.constituents."
            )
        self._at = matches[0]

    def parse_failure(self) -> str | None:
        return self._failure

    def labels(self) -> tuple[str, ...]:
        return tuple(self._nodes[self._at].labels) if self._nodes else ()

    def confidences(self) -> tuple[float | None, ...]:
        return tuple(self._nodes[self._at].confidences) if self._nodes else ()

    def parent(self) -> Span | None:
        parent = self._nodes[self._at].parent if self._nodes else None
        return None if parent is None else self._span(parent)

    def children(self) -> Iterator[Span]:
        return (self._span(at) for at in self._subtree() if self._nodes[at].parent == self._at)

    def constituents(self) -> Iterator[Span]:
        return map(self._span, self._subtree())

    def parse_string(self) -> str:
        from grammar_torch.corpus.formats.tokens import escape

        texts: dict[int | None, list[str]] = {}  # Of each node's children, from the right.
        text = ""
        for at in reversed(self._subtree()):
            node = self._nodes[at]
            text = node.leaf or " ".join(reversed(texts.pop(at)))
            for label in reversed(node.labels or [""] * (not node.leaf)):
                text = f"({escape(label)} {text})"
            texts.setdefault(node.parent, []).append(text)
        return text

    def _subtree(self) -> list[int]:
        nodes = self._nodes
        return [at for at in range(self._at, len(nodes)) if nodes[at].start < nodes[self._at].end]

    def _span(self, at: int) -> Span:
        node, sentence = self._nodes[at], self._sentence
        if node.parent is None:
            return sentence
        start, end = sentence.start_char + node.start, sentence.start_char + node.end
        return sentence.doc.char_span(start, end, alignment_mode="expand")
