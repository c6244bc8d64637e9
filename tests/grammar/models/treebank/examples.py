"""Small treebanks, and grammars with subcategories whose weights are far from uniform."""

import nltk
import torch

import grammar_torch as gt
from grammar_torch.corpus.encoded import encode

# Long rules, a chain of three, a cycle of unary rules, and a name that is a tag and a phrase.
TEXT = """
(S (NP (D the) (J old) (J grey) (N dog)) (VP (V saw) (NP (N birds))) (P .))
(S (NP (N birds)) (VP (V try) (SBAR (S (VP (V singing))))))
(S (NP (NP (N dogs))) (VP (V saw) (NP (D the) (N saw)) (X (X so))) (P .))
(S (VP (V try) (NP (SBAR (S (NP (N dogs)) (VP (V sing)))))))
(NP (N birds))
"""
TREES = gt.Corpus.from_trees(map(nltk.Tree.fromstring, TEXT.strip().splitlines()), "words")


def unsplit(corpus=TREES, **sizes):
    vocabulary = gt.Vocabulary.build(sentence.words for sentence in corpus)
    return gt.TreebankGrammar.for_corpus(corpus, vocabulary, **sizes)


def refined(cycles=2, corpus=TREES):
    """Return a grammar in float64 whose categories have unequal numbers of subcategories."""
    grammar, generator = unsplit(corpus, horizontal=0).double(), torch.Generator().manual_seed(0)
    member = grammar.members[0]
    for _ in range(cycles):
        member = member.split(generator)
        for weights in (member.rules, member.root, member.lexicon.seen):
            weights *= 0.1 + torch.rand(len(weights), generator=generator)
        for table in member.layout.tables(member.rules):
            table /= table.sum(1, keepdim=True)
        totals = member.emissions().sum(0)
        member.lexicon.seen /= totals[member.lexicon.symbols]
        member.lexicon.shares /= totals
        member.root /= member.root.sum()
        member = member.merged(member.pairs()[::3])
    grammar.members[0] = member
    return grammar


def encoded(grammar, corpus=TREES):
    examples = (encode(each, grammar.preprocessing, grammar.vocabulary) for each in corpus)
    return [example._replace(is_full_tree=True) for example in examples]
