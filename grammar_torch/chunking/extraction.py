"""Read base noun phrases, subject-verb and verb-object patterns off Penn-style trees."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from grammar_torch.chunking.settings import Pattern, check_pattern
from grammar_torch.corpus import Bracket, Corpus, Sentence, Span
from grammar_torch.corpus.brackets import walk
from grammar_torch.corpus.corpus import as_corpus
from grammar_torch.corpus.sentence import keep_positions, rebracketed
from grammar_torch.corpus.tagsets import EMPTY_TAG, category
from grammar_torch.errors import CorpusError
from grammar_torch.runtime.gc_pause import collector_paused

_BE = frozenset(["be", "am", "is", "are", "was", "were", "been", "being", "'m", "'re"])
_PASSIVE_AUXILIARIES = _BE | {"get", "gets", "got", "gotten", "getting"}
_NOT_OBJECTS = frozenset(["PRD", "TMP", "ADV", "EXT", "LOC", "MNR", "DIR", "VOC"])
_NOMINALS = ("NN", "PRP", "CD", "NML", "NX", "QP")


@dataclass(slots=True, eq=False)
class _Node:
    label: str  # In full: NP-SBJ-1.
    category: str
    start: int
    end: int
    parent: "_Node | None" = None
    word: str = ""
    children: list["_Node"] = field(default_factory=list)
    audible: bool = False  # Whether it holds a token that is not an empty element.

    @property
    def span(self) -> Span:
        return self.start, self.end

    @property
    def functions(self) -> list[str]:
        return self.label.replace("=", "-").split("-")[1:]

    def first(self, prefix: str) -> "_Node | None":
        return next((child for child in self.children if child.category.startswith(prefix)), None)


@collector_paused()
def extract_patterns(treebank: Iterable[Sentence], pattern: Pattern) -> Corpus:
    """The sentences with one kind of pattern as their only brackets, labelled NP, SV or VO.

    Function tags and empty elements are used where the treebank was read with them, and are not
    in the result. Of patterns that nest, the innermost is kept. Without function tags, the
    subject is the last NP before the VP, and the object is the first NP after the verb.

    A base NP is always a constituent: `[Jo 's] price`, where CoNLL has `[Jo] ['s price]`.
    """
    check_pattern(pattern)
    label, find = _EXTRACTORS[pattern]
    treebank = as_corpus(treebank)
    sentences = []
    for sentence in treebank:
        if sentence.tags is None and pattern != "base-np":
            raise CorpusError(
                f"{sentence.source or 'A sentence'} has no tags, and {pattern} patterns are found "
                "by their verbs. Give a tagged treebank."
            )
        # A phrase with the label itself is a noun phrase, or a pattern extracted earlier.
        found = (p.span if p.category == label else find(p) for p in _phrases(sentence))
        spans = _innermost(filter(None, found))
        flat = rebracketed(sentence, tuple(Bracket(i, j, label) for i, j in spans))
        tags = sentence.tags or sentence.words
        sentences.append(
            keep_positions(flat, [i for i, tag in enumerate(tags) if tag != EMPTY_TAG])
        )
    return Corpus(filter(len, sentences), treebank.terminals)


def _phrases(sentence: Sentence) -> Iterator[_Node]:
    tags = sentence.tags or sentence.words
    path = [_Node("", "", 0, len(sentence))]
    phrases = []
    for step in walk(sentence):
        if isinstance(step, Bracket):
            label = step.label or ""
            path.append(_Node(label, category(label), step.start, step.end, path[-1]))
            continue
        if step is None:
            phrases.append(node := path.pop())
        else:
            node = _Node("", tags[step], step, step + 1, path[-1], sentence.words[step].lower())
            node.audible = node.category != EMPTY_TAG
        path[-1].children.append(node)
        path[-1].audible |= node.audible
    return (phrase for phrase in phrases if phrase.audible)


def _innermost(spans: Iterable[Span]) -> list[Span]:
    kept: list[Span] = []
    for start, end in sorted(spans, key=lambda span: (span[1], -span[0])):
        if not kept or kept[-1][1] <= start:
            kept.append((start, end))
    return kept


def _subject_verb(clause: _Node) -> Span | None:
    """From the start of the subject to the first verb that is no auxiliary or modal."""
    predicate = clause.first("VP")
    if predicate is None or not clause.category.startswith("S"):
        return None
    # Without function tags, the subject is the last noun phrase before the predicate.
    marked = [child for child in clause.children if "SBJ" in child.functions]
    subjects = [
        child
        for child in marked or clause.children
        if child.category == "NP" and child.end <= predicate.start
    ]
    while (inner := predicate.first("VP")) is not None:
        predicate = inner
    verb = predicate.first("VB")
    if verb is None or not subjects or not subjects[-1].audible:
        return None
    return subjects[-1].start, verb.end


def _verb_object(predicate: _Node) -> Span | None:
    """From an active main verb to the head of its first object."""
    verb = predicate.first("VB")
    if predicate.category != "VP" or verb is None or predicate.first("VP") or verb.word in _BE:
        return None
    auxiliary = predicate.parent and predicate.parent.first("VB")
    if verb.category == "VBN" and auxiliary and auxiliary.word in _PASSIVE_AUXILIARIES:
        return None
    for child in predicate.children:
        follows = child.category == "NP" and child.start >= verb.end
        if follows and _NOT_OBJECTS.isdisjoint(child.functions):
            # An empty object is the trace of a passive, or of an object that has moved.
            return (verb.start, _head_end(child)) if child.audible else None
    return None


def _head_end(phrase: _Node) -> int:
    """Where a noun phrase's head ends. Conjunctions and appositions count as one head."""
    while True:
        inner = [child for child in phrase.children if child.category == "NP" and child.audible]
        if phrase.first("CC") or len(inner) > 1:
            return phrase.end
        nominals = [child for child in phrase.children if child.category.startswith(_NOMINALS)]
        if nominals or not inner:
            return (nominals or [phrase])[-1].end
        phrase = inner[0]


_EXTRACTORS: dict[str, tuple[str, Callable[[_Node], Span | None]]] = {
    "base-np": ("NP", lambda _: None),
    "subject-verb": ("SV", _subject_verb),
    "verb-object": ("VO", _verb_object),
}
