import sys

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ConfigError, GrammarError
from grammar_torch.grammar.file_format import registry

MODULE = "tests.grammar.models.own_kind"


@pytest.fixture(autouse=True)
def only_our_kinds(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    yield
    sys.modules.pop(MODULE, None)


def test_a_plugin_is_trained_saved_and_loaded_by_the_commands(cli, tmp_path, monkeypatch):
    gt.write_corpus(gt.toy_treebank(8), corpus := tmp_path / "toy.mrg", "penn")
    train = ["train", corpus, "--grammar", "own", "--nonterminals", 3, "--iterations", 1]
    assert registry.PLUGINS in cli(*train, "--out", tmp_path / "run").err
    monkeypatch.setenv(registry.PLUGINS, MODULE)
    assert cli(*train, "--out", tmp_path / "run").status == 0
    parsed = cli("parse", tmp_path / "run", corpus)
    assert parsed.status == 0 and parsed.out.count("\n") == 8 and parsed.out.startswith("(A")

    grammar = gt.load_grammar(tmp_path / "run")
    grammar.save(tmp_path / "again.safetensors")
    again = gt.load_grammar(tmp_path / "again.safetensors")
    assert type(again).__name__ == "OwnKind" and torch.equal(again.pairs, grammar.pairs)

    monkeypatch.delenv(registry.PLUGINS)
    del registry._KINDS["own"]
    assert registry.PLUGINS in cli("parse", tmp_path / "run", corpus).err
    monkeypatch.setenv(registry.PLUGINS, "no_such_module")
    assert "PYTHONPATH" in cli("parse", tmp_path / "run", corpus).err


@pytest.mark.parametrize("source", [None, "raise KeyError('a slip')", "def broken(:"])
def test_a_bad_plugin_is_not_blamed_on_a_sound_file(source, tmp_path, monkeypatch):
    gt.treebank_grammar(gt.toy_treebank(5)).save(path := tmp_path / "sound.safetensors")
    if source:
        (tmp_path / "bad_plugin.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv(registry.PLUGINS, "bad_plugin")
    with pytest.raises(ConfigError, match=f"^{registry.PLUGINS} names 'bad_plugin'"):
        gt.load_grammar(path)


def test_a_kind_must_be_a_grammars_own_and_free():
    class Nameless(gt.PCFG):
        pass

    class Usurper(gt.Grammar):
        kind = "table"

    with pytest.raises(GrammarError, match="set kind"):
        gt.register_grammar(Nameless)
    with pytest.raises(GrammarError, match="is that of"):
        gt.register_grammar(Usurper)


def test_a_class_defined_again_replaces_itself():
    for _ in range(2):

        @gt.register_grammar
        class Cell(gt.Grammar):
            kind = "cell"

    assert registry.grammar_kinds()["cell"] is Cell


def test_every_derived_grammar_keeps_the_traits_of_its_source(tmp_path):
    corpus = gt.toy_treebank(10)
    vocabulary = gt.Vocabulary.build(sentence.tags for sentence in corpus)
    source = gt.NeuralPCFG(vocabulary, 2, embedding=4, preprocessing=gt.Preprocessing("tags"))
    source.labeller = gt.train_labeller(source, corpus)
    pruned = gt.prune(source, top_binary=5)
    for derived in (source.tabular(), pruned, pruned.to_table()):
        assert derived.traits == source.traits
        assert (derived.decoder, derived.labeller) == ("mbr", source.labeller)
