import math
from pathlib import Path

import pytest
import torch

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.errors import GrammarError, ModelFileError
from grammar_torch.files.storage import load_model, save_model
from grammar_torch.grammar import PCFG, Grammar, NeuralPCFG, from_nltk, load_grammar, prune
from grammar_torch.grammar.file_format import registry
from grammar_torch.grammar.file_format.reading import FORMAT_VERSION, NEWEST_VERSION
from grammar_torch.grammar.file_format.writing import describe
from tests.grammar.examples import ENGLISH


def table():
    preprocessing = Preprocessing("words", lowercase=True)
    grammar = PCFG.random(Vocabulary(["a", "'\"", "é"]), 3, preprocessing=preprocessing)
    grammar.decoder = "mbr"
    return grammar


@pytest.mark.parametrize(
    "grammar", [table(), table().double(), from_nltk(ENGLISH), prune(table(), top_binary=2)]
)
def test_a_grammar_comes_back_whole(tmp_path, grammar):
    grammar.save(tmp_path / "grammar.safetensors")
    loaded = load_grammar(tmp_path)
    assert describe(loaded) == describe(grammar)
    assert loaded.symbols == grammar.symbols
    assert loaded.productions() == grammar.productions()
    for name, part in grammar.parts.items():
        assert loaded.parts[name].productions() == part.productions()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(
    "make",
    [
        table,
        lambda: from_nltk(ENGLISH),
        lambda: NeuralPCFG(Vocabulary("ab"), nonterminals=2, preterminals=2),
    ],
)
def test_a_grammar_comes_back_in_its_own_precision(tmp_path, make, dtype):
    grammar = make().to(dtype)
    for weights in grammar.parameters():
        weights.data /= 3  # Fills the digits that a narrower type would lose.
    grammar.save(tmp_path / "grammar.safetensors")
    loaded = load_grammar(tmp_path).state_dict()
    torch.testing.assert_close(loaded, grammar.state_dict(), atol=0, rtol=0)


def test_the_content_and_not_the_name_says_what_a_file_is(tmp_path):
    table().save(tmp_path / "g.txt")
    assert isinstance(load_grammar(tmp_path / "g.txt"), PCFG)


@pytest.mark.parametrize("size", [0, 5, 100, -4])
def test_a_truncated_file_is_refused(tmp_path, size):
    path = tmp_path / "g.safetensors"
    table().save(path)
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(ModelFileError, match=r"g\.safetensors is truncated"):
        load_grammar(path)


@pytest.mark.parametrize(
    ("metadata", "arrays", "version", "message"),
    [
        ({}, {}, NEWEST_VERSION + 1, "Upgrade"),
        ({"kind": "os.system"}, {}, 1, "no grammar of kind 'os.system'"),
        ({"vocabulary": ["a"]}, {}, 1, "damaged"),
        ({"vocabulary": "abc"}, {}, 1, "vocabulary is not a list"),
        ({"vocabulary": ["a", "b", 3]}, {}, 1, "3, which is not text"),
        ({"settings": {"symbols": ["a", "b", None]}}, {}, 1, "None, which is not text"),
        ({"is_language_model": "no"}, {}, 1, "not true or false"),
        ({"preprocessing": {"lowercase": "no"}}, {}, 1, "not true or false"),
        ({"decoder": "best"}, {}, 1, "damaged"),
        ({"settings": {"colour": 1}}, {}, 1, "damaged"),
        ({}, {"root": torch.full((3,), math.nan).numpy()}, 1, "NaN"),
    ],
)
def test_a_foreign_or_altered_file_is_refused(tmp_path, metadata, arrays, version, message):
    path = tmp_path / "g.safetensors"
    table().save(path)
    stored = load_model(path, "grammar", FORMAT_VERSION)
    save_model(path, "grammar", version, stored.arrays | arrays, stored.metadata | metadata)
    with pytest.raises(ModelFileError, match=message):
        load_grammar(path)


@pytest.mark.parametrize(
    ("kind", "name", "spoil"),
    [
        ("neural", "embeddings", lambda array: array - math.inf),
        ("compound", "encoder.words", lambda array: array - math.inf),
        ("contextual", "from_context.2.running_mean", lambda array: array - math.inf),
        ("neural", "embeddings", lambda array: array.astype(int)),
        ("sparse", "log_weights", lambda array: array > 0),
        ("pruned-and-labelled", "labeller/events", lambda array: array + 1000),
    ],
)
def test_weights_that_could_not_parse_are_refused(tmp_path, kind, name, spoil):
    folder = Path(__file__).parents[2] / "promises/stored/version-1"
    arrays, metadata, version = load_model(folder / f"{kind}.safetensors", "grammar", 1)
    save_model(tmp_path / "g", "grammar", version, arrays | {name: spoil(arrays[name])}, metadata)
    with pytest.raises(ModelFileError, match=name.partition("/")[0]):
        load_grammar(tmp_path / "g")


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(GrammarError, match="state_dict"):
        Grammar(Vocabulary("a"), ["X"]).save(tmp_path / "g.safetensors")
    broken = table()
    broken.rules.data[0] = math.nan
    with pytest.raises(GrammarError, match="NaN"):
        broken.save(tmp_path / "g.safetensors")
    assert not list(tmp_path.iterdir())


def test_a_kind_of_ones_own_may_hold_minus_infinity(tmp_path, monkeypatch):
    class Masked(NeuralPCFG):
        kind = "masked"

        def __init__(self, *arguments, **sizes):
            super().__init__(*arguments, **sizes)
            self.register_buffer("mask", torch.zeros(2))
            self.lexicon = torch.nn.Embedding(2, 1)

    monkeypatch.setitem(registry._KINDS, "masked", Masked)
    grammar = Masked(Vocabulary("ab"), nonterminals=2, embedding=4)
    grammar.mask[0] = grammar.lexicon.weight.data[1] = -math.inf
    grammar.save(tmp_path / "grammar.safetensors")
    loaded = load_grammar(tmp_path)
    assert loaded.mask.tolist() == [-math.inf, 0] and loaded.lexicon.weight[1].isneginf()


def test_terminals_that_are_all_numbers_come_back(tmp_path):
    PCFG.random(Vocabulary(range(3)), 2).save(tmp_path / "grammar.safetensors")
    assert load_grammar(tmp_path).vocabulary.tokens == (0, 1, 2)
