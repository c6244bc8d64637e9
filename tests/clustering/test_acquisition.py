from dataclasses import replace

import pytest

from grammar_torch.clustering import cluster_brackets, rounds
from grammar_torch.corpus import Bracket, Corpus, read_corpus
from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning, LimitError
from tests.clustering.toy import RULES, labels, sample


@pytest.fixture(scope="module")
def corpus():
    return sample(1500)


@pytest.mark.parametrize("seed", range(5))
def test_the_true_categories_and_rules_come_back(seed):
    corpus = sample(2000, seed)
    found = cluster_brackets(corpus, min_count=30)
    names = dict(zip(labels(found.labelled), labels(corpus), strict=True))
    assert sorted(names.values()) == sorted(RULES)
    assert [names[label] for label in labels(found.labelled)] == labels(corpus)
    for group in found.groups:
        sequences = group.sequences | group.joined
        rules = {" ".join(names.get(child, child) for child in sequence) for sequence in sequences}
        assert rules == set(RULES[group.reference])
    assert found.scores["ARI"] == found.bracket_scores["F"] == 1


def test_the_posterior_finds_the_categories_of_the_first_round(corpus):
    found = cluster_brackets(corpus, measure="bayes", min_count=30, rounds=1)
    assert sorted(group.reference for group in found.groups if group.sequences) == [
        "ADVP",
        "NP",
        "VP",
    ]
    assert found.scores["ARI"] == 1


def test_the_treebank_labels_serve_only_for_scores(corpus):
    bare = [replace(s, brackets=tuple(Bracket(*b[:2]) for b in s.brackets)) for s in corpus]
    found = cluster_brackets(bare)
    assert found.labelled == cluster_brackets(corpus).labelled
    assert found.scores is None and found.bracket_scores is None
    assert found.as_dict()["one_group_scores"] is None


def test_one_round_clusters_only_runs_of_terminals_and_the_rest_join(corpus):
    found = cluster_brackets(corpus, min_count=30, rounds=1)
    clustered = {" ".join(sequence) for group in found.groups for sequence in group.sequences}
    assert clustered == {"det noun", "det adj noun", "aux verb", "very adv"}
    assert set(labels(found.labelled)) == {group.name for group in found.groups}
    assert sum(group.bracket_count for group in found.groups) == len(labels(corpus))


def test_a_rare_sequence_joins_the_group_with_its_environment():
    texts = ["x a y"] * 6 + ["u b v"] * 9 + ["x c y", "u d v"]
    found = cluster_brackets(
        Corpus.from_tokens([text.split() for text in texts], [[(1, 2)]] * 17), min_count=5
    )
    assert [(group.sequences, group.joined) for group in found.groups] == [
        ({("b",): 9}, {("d",): 1}),
        ({("a",): 6}, {("c",): 1}),
    ]


@pytest.mark.parametrize("measure", ["divergence", "bayes"])
@pytest.mark.parametrize(("groups", "most_rounds"), [(1, None), (2, None), (7, None), (3, 1)])
def test_a_number_of_groups(corpus, measure, groups, most_rounds):
    found = cluster_brackets(corpus, measure=measure, groups=groups, rounds=most_rounds)
    names = {group.name for group in found.groups}
    assert len(names) == groups
    assert set(labels(found.labelled)) == names
    children = {child for g in found.groups for s in g.sequences | g.joined for child in s}
    assert {child for child in children if not child.islower()} <= names


def test_too_few_sequences_for_the_groups_asked(corpus):
    with pytest.warns(GrammarTorchWarning, match="only 4. Lower --min-count"):
        cluster_brackets(corpus, groups=20, rounds=1)


def test_the_order_of_sentences_changes_nothing(corpus):
    assert cluster_brackets(corpus[::-1]).labelled[::-1] == cluster_brackets(corpus).labelled


def test_names_avoid_the_terminals():
    found = cluster_brackets(Corpus.from_tokens([["G1", "G2"]] * 2, [[(0, 2)]] * 2))
    assert labels(found.labelled) == ["G3", "G3"]


def test_a_tree_5000_deep():
    brackets = [(start, 5000) for start in range(4999)]
    found = cluster_brackets(Corpus.from_tokens([["a"] * 5000], [brackets]), min_count=1)
    assert len(labels(found.labelled)) == 4999 and all(labels(found.labelled))


def test_nothing_to_cluster_says_what_to_try(corpus):
    with pytest.raises(CorpusError, match="no brackets"):
        cluster_brackets(corpus.with_brackets("none"))
    with pytest.raises(CorpusError, match=r"\(det noun\), has \d+. Try --min-count") as refusal:
        cluster_brackets(corpus, min_count=10**6)
    suggested = int(str(refusal.value).split("Try --min-count ")[1].split(",")[0])
    assert len(cluster_brackets(corpus, min_count=suggested).rounds[0].items) == 4


def test_too_many_sequences(corpus, monkeypatch):
    monkeypatch.setattr(rounds, "MAX_SEQUENCES", 3)
    with pytest.raises(LimitError, match=r"4 sequences.*Raise --min-count"):
        cluster_brackets(corpus)


@pytest.mark.parametrize(
    "setting", [{"measure": "cosine"}, {"min_count": 0}, {"rounds": -1}, {"groups": 2.5}]
)
def test_bad_settings(corpus, setting):
    with pytest.raises(ConfigError, match=next(iter(setting)).replace("_", "-")):
        cluster_brackets(corpus, **setting)


def test_reports_escape_their_tokens():
    found = cluster_brackets(Corpus.from_tokens([["<b>", "x"]] * 2, [[(0, 2)]] * 2))
    assert "<b> x" in repr(found) and "<b> x" in repr(found.groups[0])
    assert "&lt;b&gt; x" in found._repr_html_()


def test_the_wsj_beats_the_paper(data):
    wsj = read_corpus(data / "wsj-tags/train.mrg.gz")
    found = cluster_brackets(wsj, min_count=500, rounds=1)
    assert len(found.rounds[0].items) == 36
    assert found.scores["PP"] >= 0.80
    assert found.scores["F"] > max(0.75, found.scores.one_group["F"])
