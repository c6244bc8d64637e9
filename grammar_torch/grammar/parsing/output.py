"""Map a tree over a grammar's terminals back onto the input sentence, and format it as text."""

from collections.abc import Sequence
from dataclasses import replace

from grammar_torch.corpus import Bracket, Sentence, format_sentence
from grammar_torch.corpus.brackets import walk
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.formats.tokens import escape
from grammar_torch.corpus.sentence import rebracketed
from grammar_torch.corpus.transforms.editing import with_named_parentheses
from grammar_torch.evaluation.spans import NO_PARSE

_DROPPED_TAG, _UNPARSED_TAG = "PUNCT", "X"


def over_words(item: EncodedSentence, brackets: Sequence[Bracket], is_induced: bool) -> Sentence:
    """Return the input sentence with the tree `brackets`, in its original words.

    Dropped punctuation is restored and attached as high as possible. The input's tags are kept if
    the grammar read them, or if its preterminals are arbitrary induced symbols. EVALB needs those
    tags to align the tree with the gold tree. Otherwise the preterminals become the tags.

    Args:
        item: The encoded sentence.
        brackets: The tree over its terminals, in preorder, with preterminals.
        is_induced: Whether the grammar's symbols are induced.
    """
    sentence, tree = item.original, at_original_positions(item, brackets)
    root = Bracket(0, len(sentence), tree[0].label)
    given = sentence.tags if is_induced or item.reads_tags else None
    preterminals = {start: index for index, (start, end, _) in enumerate(tree) if end - start == 1}
    # `as_tags` indexes the brackets that are written as tags rather than as phrases.
    if given is not None:
        tags: tuple[str, ...] | None = given
        as_tags = {i for at, i in preterminals.items() if is_induced or tree[i].label == given[at]}
    elif len(preterminals) == len(item.token_ids):
        predicted = {position: str(tree[index].label) for position, index in preterminals.items()}
        defaults = sentence.tags or (_DROPPED_TAG,) * len(sentence)
        tags = tuple(predicted.get(position, tag) for position, tag in enumerate(defaults))
        as_tags = set(preterminals.values())
    else:
        tags, as_tags = None, set()  # A rule such as `A -> 'x' B` leaves a terminal with no tag.
    phrases = [bracket for index, bracket in enumerate(tree) if index not in as_tags]
    # Widen the root over dropped punctuation, unless the whole tree is one preterminal.
    if phrases or len(sentence) > 1 or tags != (root.label,):
        phrases[:1] = [root]
    return rebracketed(sentence, tuple(phrases), tags=tags)


def over_terminals(item: EncodedSentence, brackets: Sequence[Bracket]) -> Sentence:
    """Return the preprocessed sentence with the tree `brackets`. Preterminals stay brackets."""
    return replace(item.seen, brackets=tuple(brackets))


def at_original_positions(item: EncodedSentence, brackets: Sequence[Bracket]) -> list[Bracket]:
    """Convert `brackets` from positions among the terminals to positions in the input sentence."""
    kept = item.kept()
    return [Bracket(kept[i], kept[j - 1] + 1, label) for i, j, label in brackets]


def flat_tree(sentence: Sentence) -> Sentence:
    """Return `sentence` under a single NOPARSE bracket, to stand for a failed parse."""
    if not sentence.words:
        return sentence
    tags = sentence.tags or (_UNPARSED_TAG,) * len(sentence)
    return rebracketed(sentence, (Bracket(0, len(sentence), NO_PARSE),), tags=tags)


def format_tree(sentence: Sentence) -> str:
    """Format a tree as one line of Penn Treebank text. A terminal with no preterminal is bare."""
    if not sentence.words:
        return f"({NO_PARSE})"
    sentence = with_named_parentheses(sentence)
    if sentence.tags:
        return format_sentence(sentence, "penn")
    parts = []
    for step in walk(sentence):
        if isinstance(step, Bracket):
            parts.append(f" ({escape(step.label or '')}")
        else:
            parts.append(")" if step is None else f" {escape(sentence.words[step])}")
    return "".join(parts)[1:]
