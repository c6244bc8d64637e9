import pytest
from nltk import Tree

from grammar_torch.chunking import extract_patterns, train_chunker
from grammar_torch.corpus import read_corpus
from grammar_torch.errors import CorpusError
from tests.chunking.reference import corpus

ACTIVE = """( (S (NP-TMP (NN today)) (NP-SBJ (NP (NNS owners)) (PP (IN of) (NP (NNS shops))))
  (VP (MD will) (RB not) (VP (VB have) (VP (VBN put) (PRT (RP up))
    (NP (NP (NP (NNP Jo) (POS 's)) (NN price) (RB too)) (PP (IN of) (NP (NN tea)))))))))"""
PASSIVE = """( (S (NP-SBJ-1 (PRP he))
  (VP (VBD was) (VP (VBN given) (NP (-NONE- *-1)) (NP (DT a) (NN book))))))"""
CONTROL = """( (S (NP-SBJ-1 (PRP we)) (VP (VBD tried) (S (NP-SBJ (-NONE- *-1))
  (VP (TO to) (VP (VB buy) (NP (NP (NN tea)) (CC and) (NP (NN milk)))))))))"""
RELATIVE = """( (S (NP-SBJ (NP (NN tea)) (SBAR (-NONE- 0) (S (NP-SBJ (PRP we))
  (VP (VBD bought) (NP (-NONE- *T*)))))) (VP (VBZ is) (NP-PRD (DT a) (NN gift)))))"""
CASES = [
    (ACTIVE, "base-np", ["today", "owners", "shops", "Jo 's", "tea"]),
    (ACTIVE, "subject-verb", ["owners of shops will not have put"]),
    (ACTIVE, "verb-object", ["put up Jo 's price"]),
    (PASSIVE, "base-np", ["he", "a book"]),
    (PASSIVE, "subject-verb", ["he was given"]),
    (PASSIVE, "verb-object", []),
    (CONTROL, "subject-verb", ["we tried"]),
    (CONTROL, "verb-object", ["buy tea and milk"]),
    (RELATIVE, "subject-verb", ["we bought"]),
    (RELATIVE, "verb-object", []),
]


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(("tree", "pattern", "expected"), CASES)
def test_patterns_with_and_without_function_tags(tmp_path, tree, pattern, expected, whole):
    (path := tmp_path / "tree.mrg").write_text(tree)
    treebank = read_corpus(path, keep_function_tags=whole, keep_empty_elements=whole)
    [found] = patterns = extract_patterns(treebank, pattern)
    assert [" ".join(found.words[i:j]) for i, j, _ in found.brackets] == expected
    assert found.words == read_corpus(path)[0].words
    assert extract_patterns(patterns, pattern) == patterns


def test_function_tags_tell_a_time_from_an_object(tmp_path):
    (path := tmp_path / "tree.mrg").write_text("(VP (VBD left) (NP-TMP (NNP Monday)))")
    assert not extract_patterns(read_corpus(path, keep_function_tags=True), "verb-object")[0].spans


def test_verbs_need_tags():
    with pytest.raises(CorpusError, match="no tags"):
        extract_patterns(corpus("[S [NP a ] [VP b ] ]"), "subject-verb")


def test_base_noun_phrases_equal_nltk_s_innermost_subtrees(data):
    treebank = read_corpus(data / "wsj-tags/dev.mrg.gz")[:300]

    def is_base(tree: Tree):
        return [node for node in tree.subtrees() if node.label() == "NP"] == [tree]

    for sentence, found in zip(treebank, extract_patterns(treebank, "base-np"), strict=True):
        expected = [[tag for _, tag in np.pos()] for np in sentence.to_tree().subtrees(is_base)]
        assert [list(found.tags[i:j]) for i, j, _ in found.brackets] == expected


def test_a_chunker_reduces_a_gold_treebank_as_it_did_its_own(tmp_path):
    (path := tmp_path / "trees.mrg").write_text("\n".join([ACTIVE, PASSIVE, CONTROL]))
    treebank = read_corpus(path)
    assert train_chunker(treebank, pattern="subject-verb").evaluate(treebank).overall == (3, 3, 3)
