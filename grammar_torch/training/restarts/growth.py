"""The start of a run with `init`: a copy of that grammar, with room for what the corpus brings.

New terminals are added within `min_count` and `max_vocabulary`, and share half the probability of
`<unk>` or of their word class. A written or pruned grammar gains only lexical rules. A treebank
grammar completes a partial tree with a new label by parsing it, and splits a new category from the
next cycle on. An encoder grammar's new labels and tags start too unlikely to change a tree, and if
it learned from chunks, real roots replace `TOP`.
"""

import copy
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.annotation import full_trees
from grammar_torch.corpus.protocol import VOCABULARY_SIZE
from grammar_torch.corpus.tagsets import is_tag
from grammar_torch.corpus.word_classes import is_class
from grammar_torch.errors import warn
from grammar_torch.grammar import EncoderGrammar, Grammar
from grammar_torch.grammar.codec import chains_in
from grammar_torch.grammar.models.growth import Added
from grammar_torch.grammar.overrides import is_overridden
from grammar_torch.training.data.selection import usual_min_count
from grammar_torch.training.settings import Settings


class Growth(NamedTuple):
    """The grammar to start from, and what it has that `init` lacks."""

    grammar: Grammar
    added: Added


def grown(
    init: Grammar, sentences: Sequence[Sentence], preprocessing: Preprocessing, settings: Settings
) -> Growth:
    """Grow a copy of `init` for `sentences`, which have lost the tokens that are dropped."""
    vocabulary = _extended(init.vocabulary, sentences, preprocessing, settings)
    grammar = copy.deepcopy(init).cpu()
    for each in *grammar.parts.values(), grammar:
        each.preprocessing = preprocessing
        # A user's constructor may have made tables that our `grow` knows nothing of.
        is_unknown = is_overridden(each, "__init__", "tables") and not is_overridden(each, "grow")
        more = (Grammar.grow if is_unknown else type(each).grow)(each, vocabulary, sentences)
    if grammar.labeller:
        known = {name for label in grammar.labeller.labels for name in label.phrases}
        if lacking := sorted({*chain.from_iterable(chains_in(sentences))} - known):
            warn(f"The labeller of init lacks the labels {', '.join(lacking)}. Run label again.")
    is_parser = isinstance(init, EncoderGrammar) and init.labels.names and not init.rootless
    if is_parser and settings.annotation != "full" and not any(full_trees(sentences)):
        warn(
            "The corpus has no full tree, so init may forget which spans are no phrase. Give the "
            "trees that it learned from too."
        )
    added = {"terminal": grammar.vocabulary.tokens[len(init.vocabulary) :], **(more or {})}
    return Growth(grammar, {noun: names for noun, names in added.items() if names})


def _extended(
    old: Vocabulary, sentences: Sequence[Sentence], preprocessing: Preprocessing, settings: Settings
) -> Vocabulary:
    """Return `old` with the commonest new terminals after it, as far as the limits allow."""
    tokens = [token for sentence in sentences for token in preprocessing._terminals(sentence)]
    unseen = [token for token in tokens if token not in old and not is_class(token)]
    known = [token for token in old if not is_class(token)]
    if 2 * len(unseen) > len(tokens) and _are_tags(known) != _are_tags(unseen):
        reads, has = ("tags", "words") if _are_tags(known) else ("words", "tags")
        warn(f"init reads {reads}, so the corpus's {has} are not added to it. Give it {reads}.")
        return old
    # Without an unknown token, a rare terminal would leave its sentence with no derivation.
    keeps_all = preprocessing._has_protocol or old.unknown_id is None
    min_count = settings.min_count or (1 if keeps_all else usual_min_count(preprocessing))
    new = Vocabulary.build([unseen], min_count).tokens[1:]
    if size := settings.max_vocabulary or preprocessing._has_protocol * VOCABULARY_SIZE:
        new = new[: max(0, size - len(known))]
    return Vocabulary([*old, *new]) if new else old


def _are_tags(tokens: Sequence[str]) -> bool:
    return 2 * sum(map(is_tag, tokens)) > len(tokens)
