"""The unsplit grammar of a corpus, and which of its sentences are trees to read it from."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.annotation import full_trees
from grammar_torch.errors import CorpusError, GrammarError
from grammar_torch.grammar.cfg.estimation import sum_by
from grammar_torch.grammar.models.treebank.backbone import Backbone
from grammar_torch.grammar.models.treebank.binarising import Binariser, is_labelled
from grammar_torch.grammar.models.treebank.gold_trees import GoldTrees, numbered
from grammar_torch.grammar.models.treebank.layout import Layout
from grammar_torch.grammar.models.treebank.lexicon import Lexicon
from grammar_torch.grammar.models.treebank.refinement import Counts, Refinement, Smoothing
from grammar_torch.grammar.models.treebank.widening import likely_rules
from grammar_torch.runtime.gc_pause import collector_paused

_LEAST_TO_WIDEN = 0.5  # Words in partial trees, for each word in a full one.


@collector_paused()
def unsplit_grammar(
    corpus: Sequence[Sentence],
    vocabulary: Vocabulary,
    preprocessing: Preprocessing,
    binariser: Binariser,
) -> Refinement:
    """Return the relative frequencies of the rules in the full trees of `corpus`.

    The sentences must have lost the tokens that `preprocessing` drops.
    """
    trees = _labelled_trees(corpus)
    binarised = [binariser.nodes(tree, tree.tags) for tree in trees]
    backbone = Backbone.of_trees(binarised, binariser)
    # Partial trees teach no new rule unless the backbone has room for it.
    ratio, guesses = sum(map(len, corpus)) / sum(map(len, trees)) - 1, {}
    if binariser.horizontal == 0 and ratio >= _LEAST_TO_WIDEN:
        guesses = likely_rules(backbone, binarised, ratio)
        backbone = Backbone(backbone.categories, sorted([*backbone.rule_ids, *guesses]), binariser)
    ids = (vocabulary.encode(preprocessing._terminals(tree)) for tree in trees)
    rows = (numbered(backbone, *tree) for tree in zip(binarised, ids, strict=True))
    gold = GoldTrees([each for each in rows if each is not None])

    layout = Layout(backbone, torch.ones(len(backbone.names), dtype=torch.int64))
    classes = token_classes(map(preprocessing._terminals, corpus), vocabulary)
    shares = torch.zeros(len(vocabulary.classes), layout.symbols - layout.first_tag)
    nothing = torch.zeros(0, dtype=torch.int64)
    lexicon = Lexicon(nothing, nothing, torch.zeros(0), classes, torch.zeros(len(classes)), shares)
    ones = torch.ones(layout.symbols)
    member = Refinement(layout, layout.sizes.clone(), torch.ones(layout.size), ones, ones, lexicon)
    member.admit(*gold.tagged_words())
    # Without subcategories, each node's block is one weight, and the counts need no E step.
    sizes = [layout.size, layout.symbols, len(member.lexicon.seen)]
    starts = gold.nodes(member).table[:, 3].long()
    counts = Counts(*sum_by(torch.ones(len(starts)), starts, sum(sizes)).split(sizes))
    counts.rules[layout.starts] += torch.tensor([guesses.get(r, 0.0) for r in backbone.rule_ids])
    member.estimate(counts, Smoothing(), 0.0, preprocessing.terminals != "tags")
    return member


def _labelled_trees(corpus: Sequence[Sentence]) -> list[Sentence]:
    """Return the full and labelled trees, and only those with tags if there are any such."""
    full = [tree for tree, is_full in zip(corpus, full_trees(corpus), strict=True) if is_full]
    if trees := [tree for tree in full if is_labelled(tree)]:
        return [tree for tree in trees if tree.tags is not None] or trees
    cure = "Give a labelled treebank, or another --grammar"
    if full:
        problem = "has a bracket with no label"
    elif any(map(is_labelled, corpus)):
        problem = "looks only partly bracketed"
        cure = "Add a file of full trees, or give --annotation full if these are"
    else:
        problem = "has no labelled bracket"
    place = next((tree.source for tree in full or corpus), "") or "the first sentence"
    raise CorpusError(
        f"A treebank grammar needs full trees with labelled phrases, and there is none: {place} "
        f"{problem}. {cure}."
    )


def token_classes(sentences: Iterable[Sequence[str]], vocabulary: Vocabulary) -> Tensor:
    """Return `[V]`: the class that each token would have had where it last occurs, if unseen."""
    count = len(vocabulary.classes)
    if vocabulary.unknown_id is None or vocabulary.tokens[:count] != vocabulary.classes:
        raise GrammarError(
            "A treebank grammar needs a vocabulary from Vocabulary.build, which starts with <unk>."
        )
    classes = [vocabulary.unknown_id] * len(vocabulary)
    for sentence in sentences if count > 1 else ():
        for token, its_class in zip(
            vocabulary.encode(sentence), vocabulary.class_ids(sentence), strict=True
        ):
            classes[token] = its_class
    return torch.tensor([*range(count), *classes[count:]])
