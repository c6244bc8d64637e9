"""Trees in which each node is named after its likeliest subcategory."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.brackets import in_preorder
from grammar_torch.corpus.encoded import encode
from grammar_torch.grammar.models.treebank.binarising import NO_CHILD
from grammar_torch.grammar.models.treebank.evidence import full_tree
from grammar_torch.grammar.models.treebank.gold_trees import GoldTrees, likeliest_symbols
from grammar_torch.grammar.models.treebank.grammar import TreebankGrammar


def with_subcategories(grammar: TreebankGrammar, trees: Iterable[Sentence]) -> Iterator[Sentence]:
    """Yield those of `trees` that the grammar's rules make, over their terminals and binarised."""
    examples = [encode(tree, grammar.preprocessing, grammar.vocabulary) for tree in trees]
    numbered = (full_tree(grammar.backbone, each._replace(is_full_tree=True)) for each in examples)
    kept = [(e.seen, rows) for e, rows in zip(examples, numbered, strict=True) if rows is not None]
    gold, member = GoldTrees([rows for _, rows in kept]), copy.deepcopy(grammar.members[0])
    member.admit(*gold.tagged_words())
    names, symbols = member.names(), likeliest_symbols(member, gold).tolist()
    for (sentence, rows), first in zip(kept, gold.firsts.tolist(), strict=False):
        spans = [(at, at + 1) for at in range(len(sentence))]
        for left, right in rows[len(sentence) : -1, 2:4].tolist():
            spans.append((spans[left][0], spans[left if right == NO_CHILD else right][1]))
        nodes = [Bracket(*span, names[symbols[at]]) for at, span in enumerate(spans, first)]
        yield replace(sentence, brackets=in_preorder(reversed(nodes)))
