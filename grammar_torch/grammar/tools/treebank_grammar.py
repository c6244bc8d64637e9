"""The grammar that a treebank's labelled trees spell out."""

from collections import Counter
from collections.abc import Iterator, Sequence

from grammar_torch.corpus import Bracket, Corpus, Preprocessing, Sentence, Vocabulary
from grammar_torch.errors import CorpusError
from grammar_torch.grammar.cfg.productions import START, Children, Production, Terminal, normalised
from grammar_torch.grammar.models.sparse import SparsePCFG

#: The label of a sentence that no one bracket covers.
ROOT = "ROOT"


def treebank_grammar(corpus: Corpus, *, min_count: int = 1) -> SparsePCFG:
    """Read the rules off labelled trees, weighted by relative frequency.

    Tags are preterminals. Terminals seen fewer than `min_count` times become the unknown token.
    """
    if not corpus:
        raise CorpusError("There are no trees to read a grammar off.")
    token_lists = [sentence.tokens(corpus.terminals) for sentence in corpus]
    vocabulary = Vocabulary.build(token_lists, min_count=min_count)
    terminals = [Terminal(token) for token in vocabulary.tokens]
    counts: Counter[tuple[str, Children]] = Counter()
    for sentence, tokens in zip(corpus, token_lists, strict=True):
        leaves: Sequence[str | Terminal] = [terminals[i] for i in vocabulary.encode(tokens)]
        if sentence.tags is not None:
            counts.update((tag, (leaf,)) for tag, leaf in zip(sentence.tags, leaves, strict=True))
            leaves = sentence.tags
        counts.update(_phrase_rules(sentence, leaves))
    productions = normalised(Production(*rule, count) for rule, count in counts.most_common())
    preprocessing = Preprocessing(terminals=corpus.terminals)
    return SparsePCFG(productions, vocabulary=vocabulary, preprocessing=preprocessing)


def require_labels(sentence: Sentence) -> None:
    for start, end, label in sentence.brackets:
        if not label:
            raise CorpusError(
                f"{sentence.source or ' '.join(sentence.words)}: the bracket over tokens "
                f"{start + 1} to {end} has no label. Give a treebank with labelled phrases."
            )


def _phrase_rules(
    sentence: Sentence, leaves: Sequence[str | Terminal]
) -> Iterator[tuple[str, Children]]:
    require_labels(sentence)
    brackets = sentence.brackets
    if not brackets or brackets[0][:2] != (0, len(leaves)):
        brackets = (Bracket(0, len(leaves), ROOT), *brackets)
    # The widest finished piece that starts at each position, and where it ends.
    pieces = [(leaf, position + 1) for position, leaf in enumerate(leaves)]
    for start, end, label in reversed(brackets):
        children, position = [], start
        while position < end:
            child, position = pieces[position]
            children.append(child)
        if position > end:
            raise CorpusError(f"{sentence.source}: brackets cross. Give a treebank of trees.")
        yield str(label), tuple(children)
        pieces[start] = (str(label), end)
    yield START, (pieces[0][0],)
