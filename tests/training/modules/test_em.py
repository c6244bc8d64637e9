import math
from itertools import pairwise

import pytest
import torch

from grammar_torch.corpus import Corpus, Vocabulary, read_corpus
from grammar_torch.corpus.palindromes import palindrome_cross_entropy, palindromes
from grammar_torch.errors import GrammarError, GrammarTorchWarning
from grammar_torch.grammar import PCFG, evaluate, load_grammar
from grammar_torch.training import Run, induce
from tests.training.reference import assert_same_grammar, enumerated_em_step, toy_corpus


def fitted(corpus, **settings):
    run = Run(corpus, **settings)
    run.fit()
    return run


@pytest.mark.parametrize(("penalty", "pseudo_count"), [(None, 0.0), (None, 0.5), (1.5, 0.0)])
def test_an_iteration_is_that_of_enumeration(penalty, pseudo_count):
    corpus = toy_corpus(8, longest=4)
    start = PCFG.random(Vocabulary("abc"), 2, seed=3)
    settings = {"bracket_penalty": penalty, "pseudo_count": pseudo_count, "floor": 0}
    run = fitted(corpus, init=start, iterations=1, **settings)
    rules, emissions, _ = enumerated_em_step(start, corpus, penalty or math.inf, pseudo_count)
    torch.testing.assert_close(run.grammar.rules.exp(), rules.float())
    torch.testing.assert_close(run.grammar.emissions.exp(), emissions.float())
    *_, bits = enumerated_em_step(run.grammar, corpus, penalty or math.inf)
    assert run.result["cross_entropy"] == pytest.approx(bits, abs=1e-5)


@pytest.mark.parametrize("brackets", ["keep", "none", "right", "left"])
def test_the_likelihood_never_falls(brackets):
    run = fitted(toy_corpus(30), nonterminals=4, restarts=1, iterations=25, brackets=brackets)
    losses = [row["cross_entropy"] for row in run.history]
    assert all(after <= before + 1e-6 for before, after in pairwise(losses))
    assert losses[-1] < losses[0] - 0.01


def test_the_order_of_sentences_does_not_matter():
    corpus = toy_corpus(20, longest=11)
    forwards, backwards = (induce(c, 3, restarts=1, iterations=4) for c in (corpus, corpus[::-1]))
    assert_same_grammar(forwards, backwards, 1e-5)


def test_reported_figures_are_those_of_evaluate():
    corpus, valid = toy_corpus(30), toy_corpus(12, seed=1)
    run = fitted(corpus, valid=valid, nonterminals=3, restarts=2, iterations=5)
    seen, unseen = evaluate(run.grammar, corpus), evaluate(run.grammar, valid, decode="mbr")
    assert run.result["cross_entropy"] == pytest.approx(seen.bracketed_cross_entropy, abs=1e-5)
    assert run.result["text_cross_entropy"] == pytest.approx(seen.cross_entropy, abs=1e-5)
    assert run.result["valid_cross_entropy"] == pytest.approx(unseen.cross_entropy, abs=1e-5)
    assert run.result["valid_accuracy"] == pytest.approx(unseen.bracketing_accuracy)


def test_weak_restarts_are_dropped_and_the_likeliest_wins():
    run = fitted(
        toy_corpus(30),
        nonterminals=3,
        restarts=6,
        trial_iterations=2,
        iterations=7,
        tolerance=0,
    )
    at = {
        n: {r["restart"]: r["loss"] for r in run.history if r["iteration"] == n}
        for n in range(1, 8)
    }
    assert [len(losses) for losses in at.values()] == [6, 6, 2, 2, 1, 1, 1]
    assert set(at[3]) == set(sorted(at[2], key=at[2].get)[:2])
    assert run.result["restart"] == min(at[4], key=at[4].get)


def test_a_seed_fixes_the_grammar_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (
        induce(toy_corpus(10), 3, s, restarts=2, iterations=2) for s in (1, 1, 2)
    )
    assert_same_grammar(first, again)
    assert not torch.equal(first.rules, other.rules)
    assert torch.equal(state, torch.get_rng_state())


def test_the_tolerance_and_the_time_limit_stop_training():
    corpus = toy_corpus(20)
    losses = [r["loss"] for r in fitted(corpus, nonterminals=3, restarts=1, tolerance=1e-3).history]
    gains = [before - after for before, after in pairwise(losses)]
    assert gains[-1] < 1e-3 <= min(gains[:-1])
    assert len(fitted(corpus, nonterminals=3, restarts=3, time_limit=1e-9).history) == 1


def test_the_floor_holds_and_rare_words_are_unknown():
    corpus = toy_corpus(20) + Corpus.from_tokens([["a", "rare"]])
    grammar = induce(corpus, 3, restarts=1, iterations=30, floor=1e-4)
    assert set(grammar.vocabulary) == {"<unk>", "a", "b", "c"}
    assert min(grammar.rules.min(), grammar.emissions.min()).exp().item() == pytest.approx(
        1e-4, rel=0.02
    )


def test_a_written_grammar_gets_relative_frequencies_and_no_new_rules(tmp_path):
    (tmp_path / "g.txt").write_text("S -> 'a' S 'b' | T\nT -> 'c' | 'd'\n")
    corpus = Corpus.from_tokens(map(list, ["acb", "aacbb", "d", "c", "ba", "axb"]))
    with pytest.warns(GrammarTorchWarning, match="2 sentence.* no derivation"):
        run = fitted(corpus, init=tmp_path / "g.txt", grow=False, out=tmp_path / "run")
    rules = load_grammar(tmp_path / "run/grammar.safetensors").productions()
    assert {str(rule): rule.probability for rule in rules if rule.parent} == pytest.approx(
        {"S -> 'a' S 'b'": 3 / 7, "S -> T": 4 / 7, "T -> 'c'": 3 / 4, "T -> 'd'": 1 / 4}
    )
    assert run.result["no_derivation"] == 2
    with pytest.raises(GrammarError, match="None of the 2 sentences"):
        induce(corpus[4:], init=tmp_path / "g.txt", grow=False)


@pytest.mark.parametrize("method", ["em", "stepwise", "gradient"])
def test_each_terminal_keeps_its_own_preterminal(method):
    grammar = induce(
        toy_corpus(20), 2, start="preterminals", method=method, restarts=1, iterations=2
    )
    torch.testing.assert_close(grammar.weights().emissions.exp(), torch.eye(4))


def test_stepwise_em_gains_more_from_a_pass_than_full_em():
    corpus = palindromes(200).filter_length(max_length=10)
    full, stepwise = (
        evaluate(induce(corpus, 5, method=m, restarts=1, iterations=2, batch_size=10), corpus)
        for m in ("em", "stepwise")
    )
    assert stepwise.bracketed_cross_entropy < full.bracketed_cross_entropy - 0.1


def test_five_thousand_right_branching_tokens_train():
    corpus = Corpus.from_tokens([["a", "b"] * 2500])
    run = fitted(corpus, nonterminals=3, brackets="right", restarts=1, iterations=1)
    assert 0 < run.result["loss"] < 4
    assert "text_cross_entropy" not in run.result


def test_default_settings_learn_the_palindromes():
    corpus = palindromes(seed=11).filter_length(max_length=14)
    grammar = induce(corpus, nonterminals=5)
    assert evaluate(grammar, corpus).cross_entropy < palindrome_cross_entropy(corpus) + 0.03
    assert evaluate(grammar, palindromes(30, seed=12)).bracketing_accuracy >= 99


def test_em_and_gradients_reach_about_the_same_likelihood_on_the_wsj(data):
    corpus = read_corpus(data / "wsj-tags/dev.mrg.gz").filter_length(max_length=14)
    em = fitted(corpus, restarts=1, iterations=50, brackets="right")
    gradient = fitted(corpus, method="gradient", iterations=40, brackets="right", report_every=40)
    assert gradient.result["loss"] == pytest.approx(em.result["loss"], rel=0.05)
