"""Whatever a model overrides, everything uses that same model, or refuses."""

import math
import threading
from dataclasses import replace

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.overrides import pinned, pinning
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.likelihoods import log_likelihoods
from tests.grammar import own_models as own
from tests.grammar.own_models import CORPUS, PARENTS, VOCABULARY, changed, plain

TOKENS, LENGTHS = plain(gt.PCFG).encode(sentence.tags for sentence in CORPUS)
BRACKETS = [sentence.spans for sentence in CORPUS]
EVERY = pytest.mark.parametrize("change", own.OF_SPANS + own.OF_SENTENCES)
PARENT = pytest.mark.parametrize("parent", PARENTS)


def expected(grammar, parent, change, brackets=None, soft=0):
    """What the unchanged parent scores, with the change made by hand."""
    scores = torch.zeros(len(TOKENS), *[TOKENS.shape[1] + 1] * 2) + soft
    if change in own.OF_SPANS:
        scores = scores + own.by_width(grammar.own, TOKENS)
    found = plain(parent).log_probability(TOKENS, LENGTHS, brackets, span_scores=scores).double()
    return (found if change in own.OF_SPANS else found + grammar.own[LENGTHS]).detach()


def assert_close(found, wanted):
    torch.testing.assert_close(torch.as_tensor(found).double(), wanted, rtol=1e-4, atol=1e-4)


@EVERY
@PARENT
def test_scoring_parsing_and_training_see_the_change(parent, change):
    grammar = changed(change, parent)
    free, bracketed = (expected(grammar, parent, change, each) for each in (None, BRACKETS))
    assert_close(grammar.log_probabilities(CORPUS), free)
    assert_close(grammar.log_probabilities(CORPUS, respect_brackets=True), bracketed)
    for decode in ("mbr", "viterbi"):
        parses = grammar.parse_all(CORPUS, decode=decode, log_probabilities=True)
        assert_close([parse.log_probability for parse in parses], free)
    batch = Batch(gt.CorpusDataModule(CORPUS, vocabulary=VOCABULARY).examples)
    assert_close(trained := log_likelihoods(grammar, batch), bracketed)
    trained.sum().backward()
    assert grammar.own.grad.any()


@EVERY
@pytest.mark.parametrize("parent", [own.Small, gt.PCFG])
def test_soft_brackets_and_the_conditional_objective_see_the_change(parent, change):
    grammar, examples = changed(change, parent), gt.CorpusDataModule(CORPUS).examples
    soft = -2.0 * gt.crossing_counts(BRACKETS, LENGTHS)
    wanted = expected(grammar, parent, change, soft=soft)
    assert_close(log_likelihoods(grammar, Batch(examples, penalty=2.0)), wanted)
    wanted = expected(grammar, parent, change, BRACKETS) - expected(grammar, parent, change)
    if change in (own.InPenalty, own.InFourthResult, own.InSideInput):
        wanted += grammar.own[LENGTHS].detach()
    assert_close(log_likelihoods(grammar, Batch(examples), conditional=True), wanted)


@pytest.mark.parametrize("change", own.OF_SPANS)
@PARENT
def test_trees_and_confidences_see_span_scores(parent, change):
    grammar, words = changed(change, parent), CORPUS[0].tags[:4]
    for favoured, count in ((2, 2), (3, 1)):  # Four tokens make two pairs, or a triple and a pair.
        grammar.own.data = torch.zeros(30).index_fill(0, torch.tensor(favoured), 50)
        for decode in ("mbr", "viterbi"):
            (found,) = grammar.confidences([words], decode=decode)
            assert [j - i for i, j in found.parse.sentence.spans].count(favoured) == count
            assert favoured == 3 or found.doubt < 1e-4


@EVERY
@pytest.mark.parametrize("parent", [own.Small, gt.PCFG])
def test_a_run_trains_the_change_and_validates_as_evaluate_does(parent, change):
    grammar = changed(change, parent)
    run = gt.Run(CORPUS, valid=CORPUS, init=grammar, iterations=1, progress=False)
    trained = run.fit()
    report = gt.evaluate(trained, CORPUS, decode="mbr")
    assert not torch.equal(trained.own, grammar.own)
    assert run.result["valid_cross_entropy"] == pytest.approx(report.cross_entropy, rel=1e-5)
    assert run.result["valid_loss"] == pytest.approx(report.bracketed_cross_entropy, rel=1e-5)
    assert run.result["valid_sentence_f1"] == pytest.approx(report.sentence_f1)
    if change is own.InPenalty:
        assert run.result["valid_penalty"] == pytest.approx(-trained.own[LENGTHS].mean().item())


@EVERY
@PARENT
@pytest.mark.filterwarnings("ignore:A compound PCFG has rules")
def test_what_needs_a_table_of_rules_refuses(parent, change):
    grammar = changed(change, parent)
    uses = [lambda: grammar.surprisal(CORPUS), grammar.next_token, lambda: gt.generate(grammar)]
    for use in [*uses, lambda: gt.prune(grammar, top_binary=2)]:
        with pytest.raises(GrammarError, match=r"so it cannot|no one table"):
            use()


def test_a_forward_that_is_still_a_table_gives_its_own_surprisal():
    class Tempered(gt.PCFG):
        def forward(self, tokens, lengths):
            terms, rules, root = super().forward(tokens, lengths)
            return terms + (tokens % 2)[..., None] * math.log(0.5), rules, root

    parent, grammar = plain(gt.PCFG), plain(gt.PCFG)
    grammar.__class__ = Tempered
    totals = torch.tensor([each.total for each in grammar.surprisal(CORPUS)]) * math.log(2)
    offsets = totals + grammar.log_probabilities(CORPUS)  # Each is the log of the total weight.
    assert offsets.std() < 1e-4 < abs(offsets[0])
    assert not torch.allclose(grammar.log_probabilities(CORPUS), parent.log_probabilities(CORPUS))
    with pytest.raises(GrammarError, match="otherwise than its table"):
        grammar.to_nltk()


def test_scores_that_read_the_context_cannot_predict():
    class Contextual(own.Small):
        def forward(self, tokens, lengths):
            terms, rules, root = super().forward(tokens, lengths)
            return terms + terms.roll(-1, 1), rules, root

    with pytest.raises(GrammarError, match="otherwise than its table"):
        Contextual(VOCABULARY).surprisal(CORPUS)


def test_an_override_that_changes_nothing_loses_nothing():
    class Passing(gt.PCFG):
        def distribution(self, *batch, **constraints):
            return super().distribution(*batch, **constraints)

    parent, grammar = plain(gt.PCFG), plain(gt.PCFG)
    grammar.__class__ = Passing
    assert grammar.surprisal(CORPUS) == parent.surprisal(CORPUS)
    assert list(gt.generate(grammar, 2)) == list(gt.generate(parent, 2))
    grammar.vocabulary = gt.Vocabulary(["not unknown", *VOCABULARY.tokens[1:]])
    assert grammar.parse_all([["DT", "NN", "never seen"]])[0].fallback == "unseen terminal"


def test_a_hook_on_forward_counts_as_an_override():
    grammar = plain(gt.PCFG)
    grammar.register_forward_hook(lambda _, __, output: output._replace(root=output.root - 1))
    batch = Batch(gt.CorpusDataModule(CORPUS).examples)
    assert_close(
        log_likelihoods(grammar, batch) + 1, log_likelihoods(plain(gt.PCFG), batch).double()
    )


def test_side_inputs_line_up_with_the_ids_after_preprocessing():
    seen = []

    class Reader(own.Small):
        def collate(self, sentences):
            seen.extend(sentences)
            rows = [torch.tensor(sentence.extras["cost"].values) for sentence in sentences]
            return {"costs": torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)}

        def distribution(self, tokens, lengths, brackets=None, costs=None):
            assert costs.shape == tokens.shape
            return super().distribution(tokens, lengths, brackets)

        def forward(self, tokens, lengths, costs):
            terms, rules, root = super().forward(tokens, lengths)
            return terms - costs[..., None], rules, root

    grammar = Reader(gt.Vocabulary(["a", "b"]))
    grammar.preprocessing = gt.Preprocessing("words", lowercase=True, drop_punctuation=True)
    free = gt.Sentence(("A", ",", "b"), extras={"cost": gt.PerToken([0.0] * 3), "who": "Ada"})
    costly = replace(free, extras={"cost": gt.PerToken([1.0, 10.0, 100.0])})
    scores = grammar.log_probabilities([free, costly])
    assert scores[0] - scores[1] == pytest.approx(101)
    assert (
        seen[0].words == ("a", "b") and grammar.parse_all([free])[0].sentence.extras["who"] == "Ada"
    )


def test_a_model_output_cannot_be_unpacked():
    with pytest.raises(TypeError):
        _, _, _ = gt.ModelOutput(*plain(gt.PCFG)(TOKENS, LENGTHS))


def test_an_ensemble_has_no_distribution():
    with pytest.raises(GrammarError, match="Ask one of its members"):
        gt.Ensemble([plain(gt.PCFG)]).distribution(TOKENS, LENGTHS)


def test_a_pin_holds_for_one_model_on_one_thread():
    first, second, found = object(), object(), []
    with pinning(first, value=1):
        thread = threading.Thread(target=lambda: found.append(pinned(first, "value")))
        thread.start()
        thread.join()
        found += [pinned(second, "value"), pinned(first, "value")]
    assert [*found, pinned(first, "value")] == [None, None, 1, None]


class Wrapper(gt.Grammar):
    def __init__(self, inner):
        super().__init__(inner.vocabulary, inner.symbols)
        self.inner = inner


class WrapsForward(Wrapper):
    def forward(self, tokens, lengths):
        return self.inner(tokens, lengths)


class WrapsDistribution(Wrapper):
    def distribution(self, *batch, **constraints):
        return self.inner.distribution(*batch, **constraints)


class Consults(Wrapper):
    def forward(self, tokens, lengths):
        self.inner(tokens, lengths)
        return plain(gt.PCFG)(tokens, lengths)


@pytest.mark.parametrize("parent", [gt.PCFG, gt.CompoundPCFG])
def test_the_penalty_of_an_inner_grammar_counts_where_its_scores_do(parent):
    def scores(grammar):
        torch.manual_seed(0)
        return grammar.train().log_probability(TOKENS, LENGTHS).double()

    inner = changed(own.InPenalty, parent) if parent is gt.PCFG else plain(parent)
    for wrapper in (WrapsForward, WrapsDistribution):
        assert_close(scores(wrapper(inner)), scores(inner))
    assert_close(scores(Consults(inner)), scores(plain(gt.PCFG)))


def test_a_compiled_grammar_and_an_overridden_call_are_trained_as_they_score():
    class Calls(gt.PCFG):
        def __call__(self, *batch):
            terms, rules, root = super().__call__(*batch)
            return terms - 1, rules, root

    calls, batch = plain(gt.PCFG), Batch(gt.CorpusDataModule(CORPUS).examples)
    calls.__class__ = Calls
    for grammar in (calls, changed(own.InDistribution, gt.PCFG)):
        wanted = grammar.log_probabilities(CORPUS, respect_brackets=True)
        trained = grammar if grammar is calls else torch.compile(grammar, backend="eager")
        assert_close(log_likelihoods(trained, batch), wanted)


def test_a_patch_that_reads_another_copy_is_refused():
    grammar = plain(gt.PCFG)
    original = grammar.forward
    grammar.forward = lambda *batch: original(*batch)
    with pytest.raises(GrammarError, match="No parameter of the grammar got a gradient"):
        gt.induce(CORPUS, init=grammar, iterations=1)
