import math
from collections import Counter
from dataclasses import replace

import pytest
import torch

import grammar_torch as gt
from grammar_torch.corpus import format_sentence
from grammar_torch.errors import ConfigError, CorpusError, GrammarError, ModelFileError
from grammar_torch.files.storage import load_model, save_model
from grammar_torch.grammar.models.treebank.binarising import Binariser
from grammar_torch.grammar.models.treebank.evidence import Evidence
from tests.grammar.models.treebank.examples import TREES, encoded, refined, unsplit


def totals(grammar):
    sums = Counter()
    for rule in grammar.productions():
        sums[rule.parent] += rule.probability
    return list(sums.values())


@pytest.mark.parametrize(
    ("vertical", "horizontal", "names"),
    [
        (1, 0, "NP VP @NP @NP NP @S S"),
        (1, None, "NP VP @NP/J/N @NP/N NP @S/P S"),
        (2, 1, "NP^VP VP^S @NP^S/J @NP^S/N NP^S @S/P S"),
        (3, 0, "NP^VP^S VP^S @NP^S @NP^S NP^S @S S"),
    ],
)
def test_categories_remember_ancestors_and_siblings(vertical, horizontal, names):
    nodes = Binariser(vertical, horizontal).nodes(TREES[0], TREES[0].tags)
    assert [category.name for category, _, _ in nodes] == [*TREES[0].tags, *names.split()]


def test_without_markovisation_it_is_the_grammar_of_the_long_rules():
    corpus = gt.toy_treebank(60)
    vocabulary = gt.Vocabulary.build(sentence.tags for sentence in corpus)
    ours = gt.TreebankGrammar.for_corpus(corpus, vocabulary, preprocessing=gt.Preprocessing("tags"))
    long, sentences = gt.treebank_grammar(corpus), corpus.filter_length(max_length=10)
    wanted = long.log_probabilities(sentences)
    torch.testing.assert_close(ours.log_probabilities(sentences), wanted, rtol=1e-5, atol=1e-5)


def test_probabilities_and_best_trees_are_those_of_its_productions():
    grammar = refined()
    listed = gt.SparsePCFG(grammar.productions(), vocabulary=grammar.vocabulary)
    listed.preprocessing = grammar.preprocessing
    sentences = [tree.words for tree in TREES] + [("the", "zebra", "sing")]
    wanted = listed.log_probabilities(sentences)
    assert wanted.isfinite().all()
    torch.testing.assert_close(grammar.log_probabilities(sentences), wanted, rtol=1e-5, atol=1e-5)

    def plain(name):
        return name.rpartition("_")[0].rstrip("'")

    both = (each.parse_all(sentences, decode="viterbi") for each in (grammar, listed))
    for ours, theirs in zip(*both, strict=True):
        brackets = [b._replace(label=plain(b.label)) for b in theirs.sentence.brackets]
        assert list(ours.sentence.brackets) == [b for b in brackets if b.label[0] != "@"]
        assert ours.sentence.tags == tuple(map(plain, theirs.sentence.tags))


def test_a_projection_keeps_the_expected_frequencies_of_rules():
    grammar = gt.induce(
        TREES, grammar="treebank", stages=[{"split": True}] * 2, iterations=8, floor=0
    )
    (member,), (wanted,) = grammar.members, unsplit().members
    assert member.cycles == 2 and member.projected(1).sizes.unique().tolist() == [2]
    assert torch.equal(member.ancestors(0), member.layout.categories)
    coarse = member.projected(0)
    for name in ("rules", "root", "frequencies"):
        torch.testing.assert_close(getattr(coarse, name), getattr(wanted, name))


def test_a_split_changes_a_tree_s_probability_by_no_more_than_its_noise():
    grammar = refined()
    evidence, member = Evidence(grammar, encoded(grammar)), grammar.members[0]
    halves = member.split(torch.Generator().manual_seed(0))
    assert torch.equal(halves.sizes, 2 * member.sizes)
    before, after = (evidence.expected_counts(each)[0] for each in (member, halves))
    assert not torch.equal(before, after) and torch.allclose(before, after, atol=1.5)
    torch.testing.assert_close(halves.merged(halves.pairs()).emissions(), member.emissions())


@pytest.mark.parametrize("min_count", [1, 2])
def test_the_lexicon_sums_to_one_and_tags_unseen_words_by_their_endings(min_count):
    stems = [a + b for a in "bdflmrstvw" for b in ("ak", "ip", "um", "el")]
    corpus = [
        gt.Sentence(
            ("the", f"{stem}ers", f"{stem}ing"), ("D", "N", "V"), [(0, 3, "S"), (0, 2, "NP")]
        )
        for stem in stems
    ]
    settings = {"split": True, "iterations": 3, "smoothing": 0.1, "word_smoothing": 0.1}
    grammar = gt.induce(corpus, grammar="treebank", min_count=min_count, **settings)
    assert totals(grammar) == pytest.approx([1] * (1 + len(grammar.symbols)), abs=1e-5)
    member = grammar.members[0]
    tokens = torch.tensor(grammar.vocabulary.encode(["the", "zorbers", "zorbing"]))
    torch.testing.assert_close(member.emissions(tokens), member.emissions()[tokens])
    best = member.layout.first_tag + member.emissions(tokens).argmax(1)
    assert [grammar.symbols[at][0] for at in best] == ["D", "N", "V"]


def test_trees_without_tags_come_out_without_them():
    bare = [replace(tree, tags=None) for tree in TREES[:2]]
    parsed = unsplit(bare).parse_all(bare[:1])[0].sentence
    assert parsed == bare[0]


def test_samples_have_the_treebank_s_labels_and_the_grammar_s_frequencies():
    grammar = refined()
    drawn = gt.generate(grammar, 1500, max_length=2000)
    assert {b.label for tree in drawn for b in tree.brackets} == {"S", "NP", "VP", "SBAR", "X"}
    assert {tag for tree in drawn for tag in tree.tags} == set("DJNVPX")
    share = sum(tree.words == ("birds",) for tree in drawn) / len(drawn)
    wanted = grammar.log_probabilities([["birds"]]).exp().item()
    assert share == pytest.approx(wanted, abs=4 * math.sqrt(wanted / len(drawn)))


def test_the_summary_lists_each_subcategory_with_its_likeliest_rules_and_words():
    grammar = refined()
    summary = {symbol.name: symbol for symbol in gt.summarise(grammar, top=2).symbols}
    assert summary.keys() == set(grammar.symbols)
    for name in ("NP_1", "N_0"):
        rules = sorted((r for r in grammar.productions() if r.parent == name), key=lambda r: -r[2])
        assert summary[name].rules == rules[:2] and summary[name].yields


@pytest.mark.parametrize("limits", [{"threshold": 0.02}, {"top_binary": 6, "top_lexical": 2}])
def test_pruning_keeps_the_rules_that_it_would_keep_of_a_list(limits):
    grammar = refined(1)
    listed = gt.prune(gt.SparsePCFG(grammar.productions(), vocabulary=grammar.vocabulary), **limits)
    pruned = gt.prune(grammar, **limits)
    ours, wanted = ({r[:2]: r.probability for r in g.productions()} for g in (pruned, listed))
    assert len(ours) < len(grammar.productions())
    assert {rule: ours[rule] for rule in wanted} == pytest.approx(wanted)
    assert "_" not in format_sentence(pruned.parse_all(TREES[:1])[0].sentence, "penn")
    with pytest.raises(GrammarError, match="derive no sentence"):
        gt.prune(grammar, threshold=0.99)


def test_a_saved_grammar_is_the_same(tmp_path):
    (grammar := refined()).save(tmp_path / "g")
    loaded = gt.load_grammar(tmp_path / "g")
    assert loaded.productions() == grammar.productions()
    assert loaded.backbone.categories == grammar.backbone.categories


@pytest.mark.parametrize("name", ["rules", "sizes", "paths", "lexicon.words", "lexicon.classes"])
@pytest.mark.parametrize(
    "damage", [lambda a: a[:-1], lambda a: a - 10**6], ids=["short", "negative"]
)
def test_a_damaged_file_is_refused(name, damage, tmp_path):
    refined().save(path := tmp_path / "g")
    arrays, metadata, version = load_model(path, "grammar", 5)
    key = f"members.0.{name}"
    save_model(path, "grammar", version, dict(arrays) | {key: damage(arrays[key])}, metadata)
    with pytest.raises(ModelFileError, match="is damaged"):
        gt.load_grammar(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda brackets: (), "has no labelled bracket"),
        (lambda brackets: [b[:2] for b in brackets], "has a bracket with no label"),
        (lambda brackets: brackets[1:2], "looks only partly bracketed"),
    ],
)
def test_a_corpus_without_labelled_trees_is_refused(change, message):
    corpus = [gt.Sentence(t.words, t.tags, change(t.brackets), "a.mrg:3") for t in TREES[:3]]
    with pytest.raises(CorpusError, match=f"a.mrg:3 {message}"):
        unsplit(corpus)


@pytest.mark.parametrize("sizes", [{"vertical": 0}, {"horizontal": -1}, {"members": 1.5}])
def test_bad_sizes_are_refused(sizes):
    with pytest.raises(ConfigError, match="Give a whole number"):
        unsplit(**sizes)


def test_a_summary_of_a_corpus_gives_each_subcategory_the_words_that_it_took():
    brackets = [(0, 3, "S"), (0, 1, "NP"), (1, 3, "VP"), (2, 3, "NP")]
    words = [("she", "saw", "him"), ("he", "saw", "her")] * 60
    corpus = [gt.Sentence(each, ("PRP", "V", "PRP"), brackets) for each in words]
    grammar = gt.induce(corpus, grammar="treebank", split=True, iterations=30, tolerance=0)
    symbols = gt.summarise(grammar, corpus[:2]).symbols
    pronouns = [{word for (word,), _ in s.yields} for s in symbols if s.name.startswith("PRP_")]
    assert sorted(pronouns, key=sorted) == [{"he", "she"}, {"her", "him"}]
