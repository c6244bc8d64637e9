import copy
import logging
import math
from dataclasses import replace

import pytest
import torch
import yaml

import grammar_torch as gt
from grammar_torch import Sentence
from grammar_torch.errors import GrammarTorchWarning
from tests.grammar.models.encoder.test_encoder_grammar import learn
from tests.grammar.models.treebank.pruned import oracle

pytestmark = pytest.mark.usefixtures("no_curves")

OLD = list(gt.toy_treebank(60))
QUICK = {"iterations": 1, "progress": False, "terminals": "words"}
RENAMED = {"dog": "zebra", "saw": "spotted", "PP": "LOC", "JJ": "ADJ"}


def renamed(tree):
    words, tags = ([RENAMED.get(name, name) for name in row] for row in (tree.words, tree.tags))
    brackets = [(i, j, RENAMED.get(label, label)) for i, j, label in tree.brackets]
    return replace(tree, words=words, tags=tags, brackets=brackets)


NEW = [*map(renamed, OLD)]
VOCABULARY = gt.Vocabulary.build([tree.words for tree in OLD])


def start(corpus, init, **settings):
    """Return the grammar that training would begin with, and check that `init` is untouched."""
    state, tokens = copy.deepcopy(init.state_dict()), init.vocabulary.tokens
    grammar = gt.Run(corpus, init=init, **QUICK | settings).inputs.start(0)
    torch.testing.assert_close(init.state_dict(), state, rtol=0, atol=0)
    assert init.vocabulary.tokens == tokens
    return grammar


def trees(grammar, corpus, **options):
    return [str(parse) for parse in grammar.parse_all([s.words for s in corpus], **options)]


def labels(grammar, corpus):
    found = [parse.sentence for parse in grammar.parse_all([s.words for s in corpus])]
    return {name for s in found for name in (*s.tags, *(each.label for each in s.brackets))}


KINDS = {
    "table": lambda: gt.PCFG.random(VOCABULARY, 4),
    "sparse": lambda: gt.treebank_grammar(gt.Corpus(OLD, "words")),
    "pruned": lambda: gt.prune(gt.PCFG.random(VOCABULARY, 3), threshold=0.002),
    "neural": lambda: gt.NeuralPCFG(VOCABULARY, 3, embedding=8),
    "low-rank": lambda: gt.LowRankPCFG(VOCABULARY, 3, embedding=8),
    "compound": lambda: gt.CompoundPCFG(VOCABULARY, 3, embedding=8, latent=2, encoder=4),
    "contextual": lambda: gt.ContextualGrammar(VOCABULARY, 3, embedding=4, hidden=4, layers=1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_new_words_get_rows_and_change_no_old_parse(kind, tmp_path):
    torch.manual_seed(0)
    init = KINDS[kind]().eval()
    grown = start(NEW, init)
    assert grown.vocabulary.tokens[: len(init.vocabulary)] == init.vocabulary.tokens
    assert set(grown.vocabulary) - set(init.vocabulary) == {"zebra", "spotted"}
    batch = init.encode([tree.words for tree in OLD[:8]])
    before, after = (g.distribution(*batch).span_marginals for g in (init, grown))
    torch.testing.assert_close(after, before, rtol=0, atol=1e-4)
    if init.is_language_model:
        before, after = (g.tabular().weights().emissions.exp().sum(0) for g in (init, grown))
        torch.testing.assert_close(after, before)
    objective = "likelihood" if init.is_language_model else "conditional"
    gt.induce(NEW, init=init, objective=objective, out=tmp_path, **QUICK)
    loaded = gt.load_grammar(tmp_path)
    assert all(each.vocabulary == grown.vocabulary for each in (loaded, *loaded.parts.values()))
    (parse,) = loaded.parse_all([["the", "zebra", "spotted", "Ada", "."]])
    assert not parse.failure


def test_a_neural_grammar_gives_new_words_half_of_the_unknown_token():
    init = KINDS["neural"]()
    before, after = (g.probabilities().emissions.exp() for g in (init, start(NEW, init)))
    torch.testing.assert_close(after[1:-2], before[1:])
    torch.testing.assert_close(after[[0, -2, -1]], before[:1] / torch.tensor([[2], [4], [4]]))


def test_em_learns_a_word_that_a_written_grammar_lacks(caplog):
    init = gt.from_nltk("S -> N V [1.0]\nN -> 'dogs' [1.0]\nV -> 'bark' [1.0]")
    corpus = gt.Corpus.from_tokens([["dogs", "bark"], ["cats", "bark"], ["cats", "purr"]])
    with caplog.at_level(logging.INFO):
        rules = gt.induce(corpus, init=init, **QUICK).productions()
    found = {str(rule): rule.probability for rule in rules if rule.probability > 1e-4}
    assert [found["N -> 'cats'"], found["V -> 'purr'"]] == pytest.approx([2 / 3, 1 / 3])
    assert "V -> 'cats'" not in found
    assert "The corpus adds to init: 2 terminals (cats, purr)." in caplog.text


def test_the_limits_on_the_vocabulary_hold():
    init = gt.PCFG.random(gt.Vocabulary(["<unk>", "a"]), 2)
    corpus = gt.Corpus.from_tokens([list("abbb"), list("accd")])
    for settings, added in [
        ({}, "bc"),
        ({"min_count": 1}, "bcd"),
        ({"max_vocabulary": 2}, "b"),
        ({"grow": False}, ""),
    ]:
        assert start(corpus, init, **settings).vocabulary.tokens[2:] == tuple(added)


def test_a_new_word_takes_from_its_class():
    words = [
        [f"{stem}ing", stem.title()]
        for stem in map("".join, zip("abcdefgh" * 8, sorted("abcdefgh" * 8), "x" * 64, strict=True))
    ]
    init = gt.PCFG.random(gt.Vocabulary.build(words, 2, word_classes=True), 2)
    _, its_class = init.vocabulary.encode(["a", "singing"])
    assert its_class != init.vocabulary.unknown_id
    grown = start(gt.Corpus.from_tokens([["singing"] * 2]), init)
    before, after = (g.weights().emissions.exp() for g in (init, grown))
    torch.testing.assert_close(after[-1], before[its_class] / 2, rtol=0, atol=1e-3)


def test_words_are_not_added_to_a_grammar_of_tags():
    init = gt.treebank_grammar(OLD)
    with pytest.warns(GrammarTorchWarning, match="init reads tags"):
        assert start([Sentence(s.words) for s in OLD], init).vocabulary == init.vocabulary


class Scaled(gt.NeuralPCFG):
    def __init__(self, vocabulary):
        super().__init__(vocabulary, 2, embedding=4)
        self.scales = torch.nn.Parameter(torch.zeros(len(vocabulary)))


class Growing(Scaled):
    def grow(self, vocabulary, sentences):
        more = len(vocabulary) - len(self.vocabulary)
        self.scales = torch.nn.Parameter(torch.cat([self.scales, torch.zeros(more)]))
        return super().grow(vocabulary, sentences)


def test_a_model_with_its_own_constructor_grows_only_by_its_own_method():
    with pytest.warns(GrammarTorchWarning, match="Scaled cannot learn 2 new terminal"):
        assert start(NEW, Scaled(VOCABULARY)).vocabulary == VOCABULARY
    grown = start(NEW, Growing(VOCABULARY))
    assert len(grown.scales) == len(grown.vocabulary) == len(VOCABULARY) + 2


def test_a_run_resumes_grown_or_not_as_it_began(tmp_path):
    init = KINDS["table"]()
    for grow in True, False:
        settings, out = QUICK | {"init": init, "iterations": 3}, tmp_path / str(grow)
        unbroken = gt.induce(NEW, grow=grow, **settings)
        gt.induce(NEW, grow=grow, out=out, **settings | {"iterations": 1})
        if not grow:  # As an earlier release wrote it.
            config = yaml.safe_load((out / "config.yaml").read_text())
            del config["grow"]
            (out / "config.yaml").write_text(yaml.safe_dump(config))
        for _ in range(2):
            resumed = gt.induce(NEW, out=out, resume=True, **settings)
            torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict())


@pytest.fixture(scope="module")
def parser(tiny_encoder):
    return learn(OLD, tiny_encoder)


def trained_on(corpus, init, **settings):
    usual = {"iterations": 4, "min_batches": 12, "batch_tokens": 120, "learning_rate": 0.02}
    return gt.induce(corpus, init=init, **usual | settings)


def test_an_encoder_grammar_keeps_its_rows_and_learns_new_labels_and_tags(parser, tmp_path):
    grown = start(NEW, parser)
    assert grown.symbols == (*parser.symbols, "LOC") and grown.tags == (*parser.tags, "ADJ")
    for name, old in parser.state_dict().items():
        assert grown.state_dict()[name][: len(old)].equal(old)
    for decode in "mbr", "viterbi":
        assert trees(grown, OLD, decode=decode) == trees(parser, OLD, decode=decode)
    trained_on(NEW, parser, out=tmp_path)
    assert {"LOC", "ADJ"} <= labels(gt.load_grammar(tmp_path), NEW)


def partial(tree):
    return Sentence(tree.words, None, [each for each in tree.brackets if each.label == "LOC"])


def test_partial_brackets_bring_a_label_to_an_encoder_grammar(parser):
    with pytest.warns(GrammarTorchWarning, match="no full tree, so init may forget"):
        trained = trained_on([*map(partial, NEW)], parser)
    assert "LOC" in labels(trained, NEW) and trained.symbols == (*parser.symbols, "LOC")


def test_an_unlabelled_encoder_grammar_takes_labels_and_keeps_its_odds(tiny_encoder, tmp_path):
    init = gt.EncoderGrammar(tiny_encoder, hidden=24, depth=1, dropout=0.0).eval()
    grown = start(OLD, init)
    before, after = (g.distribution(*g.encode([OLD[0].words])) for g in (init, grown))
    torch.testing.assert_close(after.span_marginals, before.span_marginals)
    trained_on(OLD, init, out=tmp_path)
    assert gt.evaluate(gt.load_grammar(tmp_path), OLD).labelled_f1 > 70


def test_real_roots_replace_the_stand_in_of_a_rootless_grammar(tiny_encoder):
    init = gt.EncoderGrammar.for_corpus([*map(partial, NEW)], encoder=tiny_encoder, hidden=4)
    assert start([*map(partial, NEW)], init).symbols == init.symbols == ("", "LOC", "TOP")
    grown = start(OLD, init)
    assert not grown.rootless and "TOP" not in grown.symbols and {"LOC", "S"} < {*grown.symbols}
    assert grown.network.label.weight[:2].equal(init.network.label.weight[:2])


@pytest.fixture(scope="module")
def refined():
    stages = [{"split": True}, {"merge": 0.5, "split": True}]
    sizes = {"members": 2, "horizontal": 0}
    return gt.induce(OLD, config="split-merge", stages=stages, iterations=2, sizes=sizes)


def test_a_treebank_grammar_learns_new_words_tags_labels_and_rules(refined, tmp_path, caplog):
    grown = start(NEW, refined)
    for member in grown.members:
        totals = [table.sum(1) for table in member.layout.tables(member.rules)]
        totals = torch.cat([*totals, member.emissions().sum(0), member.root.sum()[None]])
        torch.testing.assert_close(totals, torch.ones_like(totals))
    assert set(refined.symbols) < set(grown.symbols)
    run = gt.Run(NEW, init=refined, iterations=2, split=True, out=tmp_path)
    with caplog.at_level(logging.INFO):
        run.fit()
    assert "1 label (LOC); 1 tag (ADJ); " in caplog.text
    assert not run.result["no_derivation"] and math.isfinite(run.result["loss"])
    assert gt.evaluate(gt.load_grammar(tmp_path), NEW).labelled_f1 > 90


def test_a_new_rule_leaves_the_odds_of_the_old_trees():
    init = oracle.toy_grammar()
    new = oracle.sentence("(S (NP (N dogs)) (VP (V see)) (TAIL (P like)))")
    grown = start([replace(new, is_full_tree=True)], init)
    words = ("dogs", "see", "the", "fish")
    before, after = (
        oracle.posteriors(oracle.all_trees(g, words), "brackets") for g in (init, grown)
    )
    torch.testing.assert_close(dict(after), dict(before), rtol=1e-3, atol=1e-3)
    assert str(grown.parse_all([new.words])[0]).endswith("(TAIL (P like)))")


def test_partial_brackets_bring_a_label_to_a_treebank_grammar(refined):
    trained = gt.induce([*map(partial, NEW)], init=refined, iterations=2)
    assert "LOC" in labels(trained, NEW)
