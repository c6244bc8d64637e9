"""The treebank grammar: the maximum-likelihood PCFG of a set of labelled trees (Charniak 1996)."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from grammar_torch.corpus import Bracket, Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.corpus import SentenceLike, as_corpus
from grammar_torch.errors import CorpusError
from grammar_torch.grammar.cfg.productions import START, Children, Production, Terminal, normalised
from grammar_torch.grammar.models.sparse import SparsePCFG
from grammar_torch.grammar.models.treebank.binarising import ROOT


def treebank_grammar(
    corpus: Iterable[SentenceLike], *, min_count: int = 1, word_classes: bool = False
) -> SparsePCFG:
    """Read the rules off labelled trees, weighted by relative frequency.

    P(A → α) = count(A → α) / count(A). Tags, if the corpus has them, become the preterminals.

    Args:
        corpus: Trees in which every bracket has a label.
        min_count: Replace terminals that occur fewer times than this by the unknown token.
        word_classes: Replace them by classes of their shape and ending instead. If `min_count` is
            1, a word that occurs once counts both as itself and as its class.

    Returns:
        A grammar whose rules are as long as in the trees, and whose parses have the same labels.
    """
    if not (corpus := as_corpus(corpus)):
        raise CorpusError("There are no trees to read a grammar off.")
    token_lists = [sentence.tokens(corpus.terminals) for sentence in corpus]
    vocabulary = Vocabulary.build(token_lists, min_count=min_count, word_classes=word_classes)
    seen = Counter(token for tokens in token_lists for token in tokens)
    terminals = [Terminal(token) for token in vocabulary.tokens]
    counts: Counter[tuple[str, Children]] = Counter()
    for sentence, tokens in zip(corpus, token_lists, strict=True):
        ids = vocabulary.encode(tokens)
        counts.update(own := _rules(sentence, [terminals[i] for i in ids]))
        if word_classes:
            rows = zip(tokens, ids, vocabulary.class_ids(tokens), strict=True)
            as_if_new = [terminals[new if seen[word] == 1 else old] for word, old, new in rows]
            counts.update(_rules(sentence, as_if_new) - own)
    productions = normalised(Production(*rule, count) for rule, count in counts.most_common())
    preprocessing = Preprocessing(terminals=corpus.terminals)
    return SparsePCFG(productions, vocabulary=vocabulary, preprocessing=preprocessing)


def require_labels(sentence: Sentence) -> None:
    """Raise a `CorpusError` if any bracket of `sentence` has no label."""
    for start, end, label in sentence.brackets:
        if not label:
            raise CorpusError(
                f"{sentence.source or ' '.join(sentence.words)}: the bracket over tokens "
                f"{start + 1} to {end} has no label. Give a treebank with labelled phrases."
            )


def _rules(sentence: Sentence, words: Sequence[Terminal]) -> Counter[tuple[str, Children]]:
    """Count the rules of one tree whose leaves are `words`."""
    if sentence.tags is None:
        return Counter(_phrase_rules(sentence, words))
    lexical = ((tag, (word,)) for tag, word in zip(sentence.tags, words, strict=True))
    return Counter([*lexical, *_phrase_rules(sentence, sentence.tags)])


def _phrase_rules(
    sentence: Sentence, leaves: Sequence[str | Terminal]
) -> Iterator[tuple[str, Children]]:
    """Yield (parent, children) for each bracket, bottom-up, and then the start rule.

    `leaves` has each token's tag, or its terminal if there are no tags.
    """
    require_labels(sentence)
    brackets = sentence.brackets
    if not brackets or brackets[0][:2] != (0, len(leaves)):
        brackets = (Bracket(0, len(leaves), ROOT), *brackets)
    # The label and the end of the widest subtree built so far that starts at each position.
    subtrees = [(leaf, position + 1) for position, leaf in enumerate(leaves)]
    for start, end, label in reversed(brackets):
        children, position = [], start
        while position < end:
            child, position = subtrees[position]
            children.append(child)
        if position > end:
            raise CorpusError(f"{sentence.source}: brackets cross. Give a treebank of trees.")
        yield str(label), tuple(children)
        subtrees[start] = (str(label), end)
    yield START, (subtrees[0][0],)
