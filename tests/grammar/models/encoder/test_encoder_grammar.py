import itertools
import json
import math
import pickle
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import grammar_torch as gt
from grammar_torch import Bracket, Sentence
from grammar_torch.corpus.encoded import encode
from grammar_torch.corpus.vocabulary import OpenVocabulary
from grammar_torch.errors import ConfigError, ModelFileError
from tests.tiny_encoder import save_tiny_encoder

CONFIG = Path(__file__).parents[4] / "configs" / "encoder.yaml"
SIZES = {"hidden": 24, "depth": 1, "dropout": 0.0}
TRAIN, TEST = list(gt.toy_treebank(60)), list(gt.toy_treebank(30, seed=1))
WORDS = [sentence.words for sentence in TEST]
CHAINS = [("A",), ("A", "B"), ("B",)]


def learn(corpus, encoder, **settings):
    usual = {"iterations": 4, "min_batches": 12, "batch_tokens": 120, "learning_rate": 0.02}
    return gt.induce(corpus, grammar="encoder", encoder=encoder, sizes=SIZES, **usual | settings)


def trees(grammar):
    return [parse.sentence for parse in grammar.parse_all(WORDS)]


@pytest.fixture(scope="module")
def trained(tiny_encoder):
    return learn(TRAIN, tiny_encoder)


@pytest.fixture(scope="module")
def untrained(tiny_encoder):
    torch.manual_seed(0)
    return gt.EncoderGrammar(tiny_encoder, CHAINS, **SIZES).double().eval()


def every_tree(grammar, words):
    """Each labelling of the two trees of three words, as {span: chain}, and its probability."""
    chart = grammar(*grammar.encode([words])).chart()[0].tolist()
    chains, found = [(), *CHAINS], []
    for inner in [(0, 2), (1, 3)]:
        spans = [(0, 3), inner, (0, 1), (1, 2), (2, 3)]
        for chosen in itertools.product(range(4), repeat=5):
            pairs = list(zip(spans, chosen, strict=True))
            weight = math.exp(sum(chart[i][j][label] for (i, j), label in pairs))
            found.append(({span: chains[label] for span, label in pairs if label}, weight))
    total = sum(weight for _, weight in found)
    return [(tree, weight / total) for tree, weight in found]


@pytest.mark.parametrize(
    ("brackets", "is_full", "agrees"),
    [
        ([(0, 3, "A")], True, lambda t: t == {(0, 3): ("A",)}),
        (
            [(0, 3, "A"), (0, 3, "B"), (0, 1, "B")],
            True,
            lambda t: t == {(0, 3): ("A", "B"), (0, 1): ("B",)},
        ),
        ([(0, 3, None)], True, lambda t: (0, 2) not in t and (1, 3) not in t),
        ([(1, 3, "B")], False, lambda t: "B" in t.get((1, 3), ())),
        ([(0, 2, None), (2, 3, "A")], False, lambda t: (0, 2) in t and "A" in t.get((2, 3), ())),
        ([(0, 2, "unseen")], False, lambda t: (0, 2) in t),
        ([], False, lambda t: True),
    ],
)
def test_the_likelihood_is_that_of_the_trees_that_agree(untrained, brackets, is_full, agrees):
    sentence = Sentence(("the", "old", "dog"), None, tuple(Bracket(*each) for each in brackets))
    example, longer = (
        encode(each, untrained.preprocessing, untrained.vocabulary)
        for each in (sentence, Sentence(("a",) * 5))
    )
    expected = sum(p for tree, p in every_tree(untrained, sentence.words) if agrees(tree))
    for batch, row in [([example, longer], 0), ([longer, example], 1)]:
        batch[row] = example._replace(is_full_tree=is_full)
        found = untrained.log_likelihoods(batch)[row].exp().item()
        assert found == pytest.approx(expected, rel=0.02)  # States are rounded to bfloat16.


def test_posteriors_and_the_chosen_tree_agree_with_enumeration(untrained):
    words = ("a", "quiet", "river")
    listed, posterior = every_tree(untrained, words), Counter()
    for tree, p in listed:
        posterior.update({(*span, name): p for span, chain in tree.items() for name in chain})
    (found,) = untrained.confidences([words])
    assert {b[:3]: b.probability for b in found.brackets} == pytest.approx(
        {bracket: posterior[bracket] for bracket in found.parse.sentence.brackets}
    )
    best = max(
        sum(posterior[*span, name] - 0.5 for span, chain in tree.items() for name in chain)
        for tree, p in listed
        if p
    )
    assert sum(b.probability - 0.5 for b in found.brackets) == pytest.approx(best)

    ranked = untrained.parse_all([words], k_best=8)[0].k_best
    assert len({str(tree) for tree in ranked}) == len(ranked) > 1
    for sentence, log_probability in ranked:
        expected = sum(
            p
            for tree, p in listed
            if {(*span, name) for span in tree for name in tree[span]} == set(sentence.brackets)
        )
        assert math.exp(log_probability) == pytest.approx(expected)


def test_full_trees_give_labelled_penn_trees_with_tags(trained):
    report = gt.evalb(TEST, trees(trained)).summary
    assert report.f1 > 80 and report.tagging_accuracy > 95 and not report.error_sentences
    assert gt.evaluate(trained, TEST).labelled_f1 == pytest.approx(report.f1)
    expected = "(S (NP (NNP Ada)) (VP (VBD saw) (NP (DT the) (JJ old) (NN dog))) (. .))"
    assert str(trained.parse_all([["Ada", "saw", "the", "old", "dog", "."]])[0]) == expected


def test_spelling_tells_marks_from_words_unless_the_corpus_disagrees(tiny_encoder):
    torch.manual_seed(0)
    grammar = gt.EncoderGrammar(tiny_encoder, CHAINS, [",", ":", "-LRB-", "NN"], **SIZES)
    (parse,) = grammar.parse_all([["(", "p.m.", ",", "3", ":", "-LRB-", "dog"]])
    assert parse.sentence.tags == ("-LRB-", "NN", ",", "NN", ":", "-LRB-", "NN")
    swapped = {".": "DT", "DT": "."}
    odd = [replace(s, tags=tuple(swapped.get(tag, tag) for tag in s.tags)) for s in TRAIN]
    (parse,) = learn(odd, tiny_encoder).parse_all([["Ada", "saw", "the", "dog", "."]])
    assert parse.sentence.tags[2:] == (".", "NN", "DT")


def test_any_input_gets_a_tree(trained):
    inputs = [["dog"], ["(", "\u200b", ")"], ["unheard"] * 30]
    assert [list(p.sentence.words) for p in trained.parse_all(inputs) if not p.failure] == inputs
    odd = replace(TEST[0], brackets=(Bracket(len(TEST[0]) - 2, len(TEST[0])),))
    for decode in ("mbr", "viterbi"):
        (parse,) = trained.parse_all([odd], respect_brackets=True, decode=decode)
        assert odd.spans[0] in parse.sentence.spans


def test_unlabelled_partial_brackets_give_binary_trees(tiny_encoder):
    bare = [Sentence(s.words, None, tuple(Bracket(*span) for span in s.spans)) for s in TRAIN]
    found = trees(learn(bare, tiny_encoder, drop_brackets=0.5))
    assert all(len(tree.brackets) == len(tree) - 1 for tree in found)
    assert gt.bracketing_scores(TEST, found).bracketing_accuracy > 85


def test_chunks_alone_give_their_phrases_under_a_top(tiny_encoder, tmp_path):
    def chunks(sentence):
        return [
            b
            for b in sentence.brackets
            if b.label == "NP" and "IN" not in sentence.tags[b[0] : b[1]]
        ]

    learn([replace(s, brackets=tuple(chunks(s))) for s in TRAIN], tiny_encoder, out=tmp_path)
    found = trees(gt.load_grammar(tmp_path))
    assert {tree.brackets[0].label for tree in found} == {"TOP"}
    assert {b.label for tree in found for b in tree.brackets[1:]} == {"NP"}
    hits = [b in tree.brackets for s, tree in zip(TEST, found, strict=True) for b in chunks(s)]
    assert sum(hits) > 0.9 * len(hits)


def test_a_file_names_its_frozen_encoder_and_checks_it(
    trained, tiny_encoder, tmp_path, monkeypatch
):
    trained.save(path := tmp_path / "grammar.safetensors")
    assert all(name.startswith("network.") for name in trained.state_dict())
    assert trees(pickle.loads(pickle.dumps(trained))) == trees(trained)
    monkeypatch.setenv("GRAMMAR_TORCH_ENCODER", str(shutil.copytree(tiny_encoder, tmp_path / "e")))
    assert trees(gt.load_grammar(path)) == trees(trained)
    save_tiny_encoder(tmp_path / "e", seed=1)
    with pytest.raises(ModelFileError, match="other weights"):
        gt.load_grammar(path)


def test_a_fine_tuned_encoder_has_its_own_rate_and_is_stored_whole(tiny_encoder, tmp_path):
    folder = shutil.copytree(tiny_encoder, tmp_path / "encoder")
    start = gt.EncoderGrammar(folder, fine_tune=True).encoder.state_dict()
    one_step = {"iterations": 1, "min_batches": 1, "encoder_learning_rate": 1e-4}
    tuned = learn(TRAIN[:3], str(folder), fine_tune=True, out=tmp_path / "run", **one_step)
    moved = max((start[name] - now).abs().max() for name, now in tuned.encoder.state_dict().items())
    assert moved.item() == pytest.approx(1e-4, rel=0.01)  # Adam's first step is its rate.
    shutil.rmtree(folder)
    assert gt.load_grammar(tmp_path / "run").confidences(WORDS) == tuned.confidences(WORDS)


@pytest.mark.usefixtures("no_curves")
def test_the_commands_train_resume_parse_and_score(cli, trained, tiny_encoder, tmp_path):
    gold, partial, out = tmp_path / "gold.mrg", tmp_path / "partial.txt", tmp_path / "run"
    gt.write_corpus(TRAIN[:20], gold, "penn")
    partial.write_text("[NP the dog] saw [NP a river] .\n")
    train = "train", gold, partial, "--out", out, "--valid", gold
    flags = "--config", CONFIG, "--encoder", tiny_encoder, "--sizes", json.dumps(SIZES)
    said = cli(*train, *flags, "--iterations", 1, "--min-batches", 3).err
    assert "batch 2 of 3" in said  # The one batch is dealt three times.
    assert "20 sentences as full trees" in said and "1 sentence as partly" in said
    assert "pass 2" in cli(*train, "--resume", "--iterations", 2).err
    said = cli(*train, *flags, "--iterations", 0, "--annotation", "partial", "--overwrite").err
    assert "Taking 21 sentences as partly" in said
    trained.save(saved := tmp_path / "trained.safetensors")
    (tmp_path / "found.mrg").write_text(cli("parse", saved, gold).out)
    assert cli("score", gold, tmp_path / "found.mrg").status == 0
    assert "Drop terminals" in cli("parse", saved, gold, "--terminals", "tags").err
    for command in ("show", "generate", "surprisal"):
        assert cli(command, out, *[gold] * (command == "surprisal")).status == 2


def test_a_few_trees_get_enough_steps_without_a_config(tiny_encoder, tmp_path):
    learn(TRAIN[:2], tiny_encoder, iterations=0, min_batches=None, out=tmp_path)
    assert "min_batches: 30" in (tmp_path / "config.yaml").read_text()


@pytest.mark.parametrize("setting", [{"terminals": "tags"}, {"bracket_penalty": 1.0}])
def test_settings_that_cannot_apply_are_refused(tiny_encoder, setting):
    with pytest.raises(ConfigError, match=f"Drop {next(iter(setting))}"):
        learn(TRAIN, tiny_encoder, **setting)


def test_only_calls_with_ids_fill_the_table_of_spellings(tiny_encoder, monkeypatch):
    monkeypatch.setattr(OpenVocabulary, "_words", {})
    corpus, sizes = gt.toy_treebank(4), {"hidden": 4}
    settings = {"sizes": sizes, "iterations": 1, "min_batches": 1, "valid": corpus}
    grammar = gt.induce(corpus, grammar="encoder", encoder=tiny_encoder, **settings)
    (found,) = grammar.confidences([["never", "seen"]], decode="viterbi")
    gt.Ensemble([grammar]).parse(["nor", "these"])
    assert not OpenVocabulary._words
    best = grammar.distribution(*grammar.encode([["never", "seen"]]))
    wanted = found.parse.k_best[0].log_probability
    assert (best.max - best.log_partition).item() == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("method", ["forward", "distribution"])
def test_a_subclass_that_takes_only_ids_is_trained_and_parses_as_itself(method, tiny_encoder):
    def forward(self, tokens, lengths):
        scores = gt.EncoderGrammar.forward(self, tokens, lengths)
        return scores._replace(spans=scores.spans + self.bias)

    def distribution(self, tokens, lengths, brackets=None):
        scores = self.bias.expand(len(tokens), *[tokens.shape[1] + 1] * 2, -1)
        return gt.EncoderGrammar.distribution(self, tokens, lengths, brackets, span_scores=scores)

    methods = {"__module__": __name__, method: locals()[method]}
    corpus = gt.toy_treebank(4)
    kind = type("Biased", (gt.EncoderGrammar,), methods)
    grammar = kind.for_corpus(corpus, encoder=tiny_encoder, hidden=4)
    grammar.bias = torch.nn.Parameter(torch.zeros(len(grammar.symbols)))
    trained = gt.induce(corpus, init=grammar, iterations=1, min_batches=1)
    assert trained.bias.any()
    trained.bias.data[trained.symbols.index("PP")] = 100
    assert {
        tree.label() for tree in trained.parse(["a", "b", "c"]).subtrees(lambda t: t.height() > 2)
    } == {"PP"}
