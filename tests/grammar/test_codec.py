import copy
import io
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from nltk import Tree

import grammar_torch as gt
from grammar_torch.errors import ConfigError, CorpusError

TREES = gt.toy_treebank(60)
CODEC = gt.TreeCodec.from_corpus(TREES)


def through_the_chart(codec, sentences):
    """Give the labels that the targets allow the best score, and decode the best derivations."""
    targets = codec.encode(sentences)
    side = max(map(len, sentences)) + 1
    scores = torch.full((len(sentences), side, side, len(codec.labels)), -1.0)
    scores[targets.places.unbind(1)] = targets.allowed.float() - 1
    best = gt.TreeCRF(scores, targets.lengths, empty_label=0).argmax
    return codec.decode(best, [replace(sentence, brackets=()) for sentence in sentences])


@pytest.mark.filterwarnings("ignore:Dropped 1 sentence", "error:.*few brackets")
@pytest.mark.parametrize("name", ["nltk_data/corpora/treebank/combined", "craft", "keyaki"])
def test_every_tree_of_a_treebank_comes_back(data, name):
    trees = gt.read_corpus(data / name)
    codec, by_length = gt.TreeCodec.from_corpus(trees), sorted(trees, key=len)
    assert len(trees) > 3000
    for start in range(0, len(trees), 100):
        batch = by_length[start : start + 100]
        targets, bare = codec.encode(batch), [replace(tree, brackets=()) for tree in batch]
        assert codec.decode(targets, bare) == batch
        # Each span has one right label. So the chart, which is slow at this size, gets only a few.
        assert targets.allowed.count_nonzero() == len(targets.places)
        assert through_the_chart(codec, batch[:3]) == batch[:3]


@pytest.mark.parametrize(
    "text",
    [
        "(S (NP (NP (NNS dogs))) (VP (VBP bark)))",
        "(A+B (* (\\ (NN x))) (A (B (NN y))) (A\\+ (NN z)))",
        "( (S (NN dogs) (VBP bark)) (. .))",
        "(X (NN one))",
    ],
)
def test_chains_odd_names_and_rootless_trees_come_back(text):
    trees = [Tree.fromstring(text)]
    codec, sentences = gt.TreeCodec.from_corpus(trees), list(gt.Corpus.from_trees(trees))
    stored = gt.TreeCodec(json.loads(json.dumps(codec.labels)))
    assert stored == codec and stored.labels[0] == ""
    assert through_the_chart(stored, sentences) == sentences
    assert stored.decode(codec.encode(trees), trees) == sentences


def test_trees_without_labels_come_back_without_them():
    bare = [replace(tree, brackets=tree.spans) for tree in TREES]
    codec = gt.TreeCodec.from_corpus(bare)
    assert codec.labels == ["", "*"] and through_the_chart(codec, bare) == bare


def test_the_loss_of_full_trees_is_minus_their_log_probability():
    targets = CODEC.encode(TREES[:5])
    side = max(targets.lengths) + 1
    crf = gt.TreeCRF(torch.randn(5, side, side, len(CODEC)), targets.lengths, empty_label=0)
    torch.testing.assert_close(crf.loss(targets), -crf.log_prob(targets.spans))


def test_which_sentences_are_full_trees_does_not_depend_on_their_batch():
    tree = max(TREES, key=len)
    batch = [
        tree,
        replace(tree, brackets=tree.brackets[:1]),
        replace(tree, brackets=tree.spans, is_full_tree=True),
        gt.Corpus([tree]).drop_brackets(0.2)[0],
        replace(tree, brackets=tree.brackets[1:]),
        replace(tree, brackets=tree.spans),
        replace(tree, brackets=tree.brackets[:1], non_phrases=[(0, 2)]),
        tree.words,
    ]
    assert CODEC.encode(batch).is_full_tree == [True] * 3 + [False] * 5
    assert [CODEC.encode([each]).is_full_tree[0] for each in batch] == [True] * 3 + [False] * 5
    assert all(CODEC.encode(batch, "full").is_full_tree)
    assert not any(CODEC.encode(batch, "partial").is_full_tree)


@pytest.mark.filterwarnings("error")
def test_sparse_trees_that_would_count_as_full_get_a_warning():
    marked = gt.toy_treebank(100).drop_brackets(0.7)
    gt.TreeCodec.from_corpus(marked)
    with pytest.warns(gt.GrammarTorchWarning, match='annotation="partial"'):
        gt.TreeCodec.from_corpus(replace(each, is_full_tree=None) for each in marked)


def test_a_checkpoint_that_holds_a_codec_opens_without_trust():
    CODEC.encode(TREES[:2])
    torch.save({"codec": CODEC}, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)["codec"]
    for codec in loaded, copy.deepcopy(CODEC):
        assert through_the_chart(codec, TREES[:3]) == list(TREES[:3])


def test_decoding_k_best_trees_missing_ones_and_arrays():
    codec, words = gt.TreeCodec(["", "A+B"]), [["x"]]
    ranked = codec.decode(gt.TreeCRF(torch.tensor([0.0, 1]).expand(1, 2, 2, 2)).topk(3), words)
    assert [[b.label for b in tree.brackets] for (tree,) in ranked] == [["A", "B"], [], ["NOPARSE"]]
    assert codec.decode(np.array([[[0, 1, 1], [-1, -1, -1]]]), words) == ranked[0]
    for node in torch.tensor([0, 1, 1]), tuple(torch.tensor([0, 1, 1])), np.array([0, 1, 1]):
        (tree,) = codec.decode([[node]], words)
        assert tree == ranked[0][0] and type(tree.brackets[0].end) is int
    one_by_one = list(gt.TreeCRF(torch.tensor([0.0, 1]).expand(1, 2, 2, 2)).topk(3)[:, 0])
    assert codec.decode(one_by_one, words * 3) == [tree for (tree,) in ranked]


def test_trees_without_tags_keep_their_one_word_phrases():
    texts = "(S (NP dogs) (VP bark))", "(S (NP the dogs) (VP bark))"
    trees = list(map(Tree.fromstring, texts))
    codec = gt.TreeCodec.from_corpus(trees)
    assert codec.encode(trees).spans[0] == [(0, 2, 2), (0, 1, 1), (1, 2, 3)]
    assert gt.Corpus.from_trees(trees) == gt.Corpus(trees) and gt.Corpus(trees)[0].tags is None
    gold = [Tree.fromstring("(S (NP (NNS dogs)) (VP (VBP bark)))")]
    assert gt.evalb(gold, trees[:1]).f1 == gt.LabelledF1()(trees[:1], gold) == 100
    mistagged = Tree.fromstring("(S (NP (NP dogs)) (VP (VBP bark)))")
    assert gt.evalb(gold, [mistagged]).f1 == 100
    gt.write_corpus(trees, file := io.StringIO(), "jsonl")
    assert "tags" not in file.getvalue()
    assert gt.Corpus([*gold, trees[1]], "words")[0].tags == ("NNS", "VBP")


def test_new_brackets_do_not_contradict_non_phrases():
    known = gt.Corpus([gt.Sentence(tuple("abcd"), None, [(0, 2)], non_phrases=[(0, 3), (2, 4)])])
    assert CODEC.encode(known.with_brackets("right")).spans[0][-1][:2] == (2, 4)
    assert CODEC.encode(known.displace_brackets(1)).spans == [[(1, 3, None)]]


def test_bad_input_is_refused_with_its_place():
    words, one_word = tuple("abc"), gt.TreeCRF(torch.zeros(1, 2, 2, 1)).argmax
    for call, message in [
        (lambda: CODEC.encode([gt.Sentence(words, None, [(0, 2), (1, 3)])]), "sentence 1: .*cross"),
        (lambda: CODEC.encode([gt.Sentence(words, None, (gt.Bracket(0, 4),))]), "does not fit"),
        (lambda: CODEC.encode([gt.Sentence(words, None, [(0, 2)], non_phrases=[(0, 2)])]), "one"),
        (lambda: CODEC.encode([words, []]), "sentence 2 has no tokens"),
        (lambda: CODEC.encode(TREES[0]), "not one Sentence"),
        (lambda: CODEC.encode(TREES, "whole"), "Choose auto"),
        (lambda: CODEC.decode(one_word, [words]), "has 3 tokens"),
        (lambda: CODEC.decode(one_word, [words, words]), "one each"),
        (lambda: CODEC.decode([[(0, 3, 99)]], [words]), "this codec's"),
        (lambda: CODEC.decode([[(0, 4, 1)]], [words]), "does not fit"),
        (lambda: CODEC.decode([[0, 3, 1]], [words]), "this codec's"),
        (lambda: CODEC.decode([[(0.0, 3.0, 1.0)]], [words]), "this codec's"),
        (lambda: CODEC.decode(gt.TreeCRF(torch.zeros(1, 4, 4)), [words]), "argmax"),
        (lambda: CODEC.decode(replace(one_word, empty_label=1), [["a"]]), "empty_label is 1"),
        (lambda: gt.Sentence(words, is_full_tree="no"), "True, False or None"),
        (lambda: gt.TreeCodec.from_corpus([words]), "no label"),
        (lambda: gt.TreeCodec(["NP"]), "come first"),
        (lambda: gt.TreeCodec(["", "NP+"]), "is no label"),
    ]:
        with pytest.raises((ConfigError, CorpusError), match=message):
            call()
