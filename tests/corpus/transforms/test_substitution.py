import grammar_torch as gt
from grammar_torch.corpus.transforms.substitution import substituted
from grammar_torch.training import CorpusDataModule

TREES = list(gt.toy_treebank(8))


def productions(trees):
    return {rule for tree in trees for rule in tree.to_tree().productions()}


def test_new_sentences_use_only_the_old_rules():
    made = substituted(TREES, 200, 0)
    assert len({tree.words for tree in made} - {tree.words for tree in TREES}) > 80
    assert productions(made) == productions(TREES)
    assert made == [gt.Sentence.from_tree(tree.to_tree()) for tree in made]
    assert made == substituted(TREES, 200, 0) != substituted(TREES, 200, 1)


def test_tagged_and_untagged_trees_do_not_mix():
    untagged = [gt.Sentence(tree.words, None, tree.brackets) for tree in TREES]
    made = substituted(TREES + untagged, 100, 0)
    assert {tree.tags is None for tree in made} == {True, False}
    assert all(len(tree.tags) == len(tree) for tree in made if tree.tags is not None)


def test_unlabelled_trees_give_none():
    assert substituted([gt.Sentence(t.words, None, t.spans) for t in TREES], 10, 0) == []


def test_only_full_trees_are_made_up():
    partial = gt.Sentence(("zebras", "graze", "here"), ("NNS", "VBP", "RB"), [(1, 3, "VP")])
    examples = CorpusDataModule([*TREES, partial], min_trees=50).examples
    assert sum(each.is_full_tree for each in examples) == 50 == len(examples) - 1
    assert sum("graze" in each.original.words for each in examples) == 1
    assert len(CorpusDataModule(TREES, min_trees=5).examples) == len(TREES)
