"""A tree over a grammar's terminals, put back on the sentence as it was given."""

from collections.abc import Sequence
from dataclasses import replace

from grammar_torch.corpus import Bracket, Sentence, format_sentence
from grammar_torch.corpus.brackets import walk
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.formats.tokens import escape
from grammar_torch.corpus.transforms.editing import with_named_parentheses
from grammar_torch.evaluation.spans import NO_PARSE

_DROPPED_TAG, _UNPARSED_TAG = "PUNCT", "X"


def over_words(item: EncodedSentence, brackets: Sequence[Bracket], is_induced: bool) -> Sentence:
    """The input's own words under `brackets`, with dropped punctuation attached as high as it can.

    The input's tags stay where the grammar read them, or where its own preterminals are only
    induced symbols. That is what EVALB needs to match the tree with the gold one.
    """
    sentence, placed = item.original, at_original_positions(item, brackets)
    whole = Bracket(0, len(sentence), placed[0].label)
    given = sentence.tags if is_induced or item.reads_tags else None
    preterminals = {
        start: index for index, (start, end, _) in enumerate(placed) if end - start == 1
    }
    if given is not None:
        tags: tuple[str, ...] | None = given
        lifted = {i for at, i in preterminals.items() if is_induced or placed[i].label == given[at]}
    elif len(preterminals) == len(item.token_ids):
        own = {position: str(placed[index].label) for position, index in preterminals.items()}
        dropped = sentence.tags or (_DROPPED_TAG,) * len(sentence)
        tags = tuple(own.get(position, tag) for position, tag in enumerate(dropped))
        lifted = set(preterminals.values())
    else:
        tags, lifted = None, set()  # Some terminal stands among nonterminals, under no preterminal.
    phrases = [bracket for index, bracket in enumerate(placed) if index not in lifted]
    if phrases or len(sentence) > 1 or tags != (whole.label,):
        phrases[:1] = [whole]
    return Sentence(sentence.words, tags, tuple(phrases), sentence.source)


def over_terminals(item: EncodedSentence, brackets: Sequence[Bracket]) -> Sentence:
    """The terminals under `brackets`, whose preterminals stay brackets."""
    return replace(item.seen, brackets=tuple(brackets))


def at_original_positions(item: EncodedSentence, brackets: Sequence[Bracket]) -> list[Bracket]:
    kept = item.kept()
    return [Bracket(kept[i], kept[j - 1] + 1, label) for i, j, label in brackets]


def flat_tree(sentence: Sentence) -> Sentence:
    if not sentence.words:
        return sentence
    tags = sentence.tags or (_UNPARSED_TAG,) * len(sentence)
    return Sentence(sentence.words, tags, (Bracket(0, len(sentence), NO_PARSE),), sentence.source)


def format_tree(sentence: Sentence) -> str:
    """One line of Penn text. A terminal that a rule puts under no preterminal stays bare."""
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
