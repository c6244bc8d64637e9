from dataclasses import replace

import pytest

import grammar_torch as gt
from grammar_torch.corpus.annotation import full_trees

TREES = gt.toy_treebank(100)


def in_file(name, sentences):
    return [replace(each, source=f"{name}:{line}") for line, each in enumerate(sentences, 1)]


def test_what_a_sentence_says_of_itself_outweighs_its_file():
    trees = list(gt.toy_treebank(50))
    trees[0] = replace(trees[0], is_full_tree=False)
    trees[1] = replace(trees[1], brackets=trees[1].brackets[1:2], is_full_tree=True)
    trees[2] = replace(trees[2], non_phrases=[(len(trees[2]) - 1, len(trees[2]))])
    assert full_trees(trees)[:4] == [False, True, False, True]


def test_each_file_of_a_mixture_is_judged_by_itself():
    chunks = [replace(s, brackets=s.brackets[1:]) for s in TREES]
    files = {"full": TREES, "thinned": TREES.drop_brackets(0.6), "rootless": chunks}
    mixture = [each for name, sentences in files.items() for each in in_file(name, sentences)]
    assert full_trees(mixture) == [True] * 100 + [False] * 200
    assert full_trees(mixture, "full") == [True] * 300
    assert full_trees(mixture, "partial") == [False] * 300


def test_a_sentence_of_one_chunk_is_no_full_tree():
    headline = gt.Sentence(("Stock", "markets"), None, (gt.Bracket(0, 2, "NP"),))
    chunks = [headline, *(replace(s, brackets=s.brackets[1:]) for s in TREES)]
    assert not any(full_trees(in_file("chunks", chunks)))
    assert all(full_trees(in_file("trees", [headline, *TREES])))


def test_a_flat_or_raw_sentence_among_trees_is_no_full_tree():
    longest = max(TREES, key=len)
    flat, raw = (replace(longest, brackets=longest.brackets[:count]) for count in (1, 0))
    assert full_trees(in_file("trees", [*TREES, flat, raw]))[-3:] == [True, False, False]
    assert full_trees([flat, raw], "full") == [True, False]


@pytest.mark.parametrize("files", ["nltk_data/corpora/treebank/combined/*0.mrg", "craft/147*"])
def test_real_treebanks_are_full_and_half_of_their_brackets_are_not(data, files):
    corpus = gt.read_corpus(data / files)
    assert sum(full_trees(list(corpus))) > 0.95 * len(corpus)
    assert not any(full_trees(list(corpus.drop_brackets(0.5))))


def test_sentences_that_say_they_are_partial_do_not_hide_the_full_trees_of_their_file():
    thinned = [replace(s, brackets=s.brackets[:1], is_full_tree=False) for s in TREES]
    whole = sorted(TREES, key=len)[-10:]
    assert full_trees(in_file("mixed", [*whole, *thinned])) == [True] * 10 + [False] * 100
