"""Sentences for the tests: from Penn text, from spans, and drawn at random."""

from hypothesis import strategies as st
from nltk import Tree

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.brackets import in_preorder


def penn(text):
    tree = Tree.fromstring(text)
    return Sentence.from_tree(tree, keep_function_tags=True, keep_empty_elements=True)


def spanned(words, *spans):
    return Sentence(tuple(words), None, in_preorder(Bracket(*span) for span in spans))


def any_spans(length):
    fenceposts = st.sets(st.integers(0, length), min_size=2, max_size=2)
    return st.lists(fenceposts.map(sorted).map(tuple), max_size=8)
