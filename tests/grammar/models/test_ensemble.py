from collections import Counter

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ConfigError, GrammarError
from grammar_torch.grammar.parsing.marginals import reindex_spans
from tests.grammar.examples import all_trees, binary_trees

TOKENS = ["a", "b", "b", "a", "b"]
RIGHT = gt.from_nltk("S -> W S [0.5] | W W [0.5]\nW -> 'a' [0.4] | 'b' [0.4] | ',' [0.2]")


def table(seed, tokens="ab", **preprocessing):
    reading = gt.Preprocessing(**preprocessing)
    return gt.PCFG.random(gt.Vocabulary(tokens), 2, seed=seed, preprocessing=reading)


def by_enumeration(grammar):
    trees = all_trees(grammar.productions(), TOKENS)
    total, marginals = sum(weight for weight, _, _ in trees), Counter()
    for weight, _, spans in trees:
        marginals.update(dict.fromkeys(spans, weight / total))
    return marginals


def test_it_finds_the_best_tree_under_the_mean_marginals():
    members = [table(0), table(1), RIGHT]
    summed = sum(map(by_enumeration, members), Counter())
    best = max(binary_trees(0, 5), key=lambda tree: sum(summed[span] for span in tree))
    (found,) = gt.Ensemble(members).confidences([TOKENS])
    assert {b[:2]: b.probability for b in found.brackets} == pytest.approx(
        {span: summed[span] / 3 for span in best}, abs=1e-5
    )


def test_members_read_each_in_their_own_way():
    reads_tags = table(0, "XY", terminals="tags", drop_punctuation=True)
    sentence = gt.Sentence(("a", ",", "b", "a"), ("X", ",", "Y", "X"))
    (own,) = reads_tags.confidences([sentence], decode="mbr")
    (found,) = gt.Ensemble([reads_tags, RIGHT]).confidences([sentence])
    last_two = next((b.probability for b in own.brackets if b[:2] == (2, 4)), None)
    last_two = last_two or 1 - own.brackets[1].probability
    assert found.parse.sentence.tags == sentence.tags
    assert {b[:2]: b.probability for b in found.brackets} == pytest.approx(
        {(0, 4): 1, (2, 4): (last_two + 1) / 2}, abs=1e-5
    )


def test_a_member_without_a_derivation_abstains():
    pairs = gt.from_nltk("S -> W W [1.0]\nW -> 'a' [0.5] | 'b' [0.5]")
    found, neither = gt.Ensemble([pairs, RIGHT]).confidences([["a", "b", "a"], ["a"]])
    assert [b.probability for b in found.brackets] == pytest.approx([1, 1])
    assert neither.parse.failure == "no derivation"


def test_flat_rules_are_filled_out_and_brackets_are_respected():
    flat = gt.from_nltk("S -> 'a' P 'a' 'a' [1.0]\nP -> 'b' 'b' [1.0]")
    (parse,) = gt.Ensemble([flat]).parse_all([list("abbaa")])
    assert frozenset(parse.sentence.spans) in binary_trees(0, 5)
    assert (1, 3) in parse.sentence.spans
    for start in range(4):
        sentence = gt.Sentence(tuple(TOKENS), None, (gt.Bracket(start, start + 2),))
        (parse,) = gt.Ensemble([RIGHT, table(0)]).parse_all([sentence], respect_brackets=True)
        assert (start, start + 2) in parse.sentence.spans


def test_spans_are_carried_over_dropped_tokens():
    marginals = torch.zeros(5, 5)
    marginals[0, 2], marginals[0, 3], marginals[2, 4], marginals[2, 3] = 0.25, 0.5, 0.75, 1
    fewer = reindex_spans(marginals, [0, 1, 2, 3], [0, 1, 3])
    assert {tuple(at): fewer[tuple(at)] for at in fewer.nonzero().tolist()} == {
        (0, 2): 0.5,
        (2, 3): 0.75,
    }
    assert reindex_spans(fewer, [0, 1, 3], [0, 1, 2, 3]).nonzero().tolist() == [[0, 2], [3, 4]]


def test_what_it_cannot_do_is_refused(tmp_path):
    ensemble = gt.Ensemble([RIGHT])
    with pytest.raises(ConfigError, match="no most probable trees"):
        ensemble.parse_all([TOKENS], k_best=2)
    with pytest.raises(GrammarError, match="Ask one of its members"):
        ensemble.log_probabilities([TOKENS])
    with pytest.raises(GrammarError, match="Save its members"):
        ensemble.save(tmp_path / "ensemble.safetensors")
    with pytest.raises(GrammarError, match="as teacher"):
        gt.induce([gt.Sentence(tuple(TOKENS))], init=ensemble)
    with pytest.raises(ConfigError, match="Drop terminals"):
        ensemble.parse_all([TOKENS], terminals="words")
    with pytest.raises(ConfigError, match="Drop --no-fallback"):
        ensemble.parse_all([TOKENS], fallback=False)
    with pytest.raises(GrammarError, match="takes no labeller"):
        gt.train_labeller(ensemble, gt.toy_treebank(2))
    for members in ([], ["grammar.safetensors"], RIGHT):
        with pytest.raises(GrammarError, match="a list of grammars"):
            gt.Ensemble(members)


def test_parse_and_evaluate_take_several_grammars(cli, tmp_path):
    members, paths = [table(0), table(1), RIGHT], [tmp_path / f"{n}.safetensors" for n in "abc"]
    for member, path in zip(members, paths, strict=True):
        member.save(path)
    several = paths[0], "--with", paths[1], "--with", paths[2]
    (tmp_path / "text").write_text(" ".join(TOKENS))
    (parse,) = gt.Ensemble(members).parse_all([TOKENS])
    # The file may follow the flags.
    assert cli("parse", *several, tmp_path / "text")[:2] == (0, f"{parse}\n")
    (tmp_path / "trees").write_text(str(parse))
    assert '"sentence_f1": 100.0' in cli("evaluate", *several, tmp_path / "trees", "--json").out


def test_a_chain_of_labels_is_one_phrase(tiny_encoder):
    torch.manual_seed(0)
    encoder = gt.EncoderGrammar(tiny_encoder, [("S", "VP")], hidden=4, depth=1).eval()
    (found,) = gt.Ensemble([encoder]).confidences([TOKENS[:3]])
    assert not encoder.training
    chains = encoder.distribution(*encoder.encode([TOKENS[:3]])).label_marginals[0, ..., 1]
    _, (start, end, _, probability) = found.brackets
    assert probability == pytest.approx(chains[start, end].item(), abs=1e-5)


def test_unknown_words_are_judged_over_the_whole_input(recwarn):
    ensemble = gt.Ensemble([table(0)])
    ensemble.parse_all([["x", "y"], TOKENS * 8])
    assert not recwarn
    ensemble.confidences([["x", "y"], ["z"] * 40])
    assert ["42 of the 42 tokens" in str(each.message) for each in recwarn] == [True]
