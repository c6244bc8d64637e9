"""A small file that claims huge sizes is refused before the memory is taken."""

import gzip
import resource
import sys
import tracemalloc
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
import torch

import grammar_torch as gt
from grammar_torch.corpus.io import byte_decoding
from grammar_torch.errors import ConfigError, LimitError, ModelFileError
from grammar_torch.files.storage import load_model, save_model
from grammar_torch.grammar.file_format import allowance, registry
from grammar_torch.runtime import limits
from grammar_torch.training.runs.checkpoint import read_checkpoint
from tests.forking import child

STORED = Path(__file__).parents[1] / "promises/stored/0.2.0"
TUNED = "encoder-fine-tuned"


def with_setting(source, target, place, value):
    arrays, metadata, version = load_model(source, "grammar", 4)
    *above, name = place.split(".")
    reduce(getitem, above, metadata["settings"])[name] = value
    save_model(target, "grammar", version, arrays, metadata)
    return target


def megabytes_to_refuse(path):
    def peak():
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // unit

    before = peak()
    with pytest.raises(ModelFileError, match=r"damaged.*(claim|needs about)"):
        gt.load_grammar(path)
    Path("taken").write_text(str(peak() - before))


@pytest.mark.parametrize(
    ("kind", "place", "value"),
    [
        ("neural", "embedding", 8_000),
        ("neural", "preterminals", 5_000_000),
        ("compound", "latent", 10**8),
        ("low-rank", "rank", 10**8),
        (TUNED, "hidden", 10_000),
        (TUNED, "depth", 10**7),
        (TUNED, "encoder.config.vocab_size", 10**8),
        (TUNED, "encoder.config.num_hidden_layers", 10**9),
        (TUNED, "encoder.config.num_labels", 10**8),
    ],
)
def test_a_grammars_sizes(tmp_path, kind, place, value):
    gt.load_grammar(source := STORED / f"grammars/{kind}.safetensors")  # This does the imports.
    path = with_setting(source, tmp_path / "g", place, value)
    with child(megabytes_to_refuse, path, folder=tmp_path) as process:
        process.join(60)
    assert process.exitcode == 0 and int((tmp_path / "taken").read_text()) < 300


def test_a_users_class_may_hold_more_than_it_stores_but_not_claim_more(tmp_path, monkeypatch):
    class Wide(gt.NeuralPCFG):
        kind = "wide"

        def __init__(self, vocabulary, width):
            super().__init__(vocabulary, nonterminals=1, embedding=1)
            self.register_buffer("unstored", torch.zeros(10**6), persistent=False)
            self.stored = torch.nn.Parameter(torch.zeros(width))

    monkeypatch.setitem(registry._KINDS, "wide", Wide)
    monkeypatch.setattr(allowance, "_SPARE_NUMBERS", 0)
    Wide(gt.Vocabulary("a"), 2).save(path := tmp_path / "g")
    assert len(gt.load_grammar(path).unstored) == 10**6
    with pytest.raises(ModelFileError, match="claim"):
        gt.load_grammar(with_setting(path, path, "width", 10**8))


def test_a_sparse_grammar_with_more_rules_than_weights(tmp_path):
    rules = [[f"A{n}", f"A{n + 1}"] for n in range(99)]
    path = with_setting(
        STORED / "grammars/sparse.safetensors", tmp_path / "g", "productions", rules
    )
    with pytest.raises(ModelFileError, match="claims another number of rules"):
        gt.load_grammar(path)


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        ([f"A{n} -> A{(n + 1) % 300} | 'w' A{n} | 'w'" for n in range(300)], "unary rules"),
        ([f"A{n} -> B\nB -> A{n} A{n} | 'w{n}'" for n in range(200)], "unary rules"),
        ([f"A{n} -> 'w{n}'" for n in range(1200)], "emissions"),
    ],
)
def test_a_few_rules_with_a_huge_normal_form(monkeypatch, rules, named):
    monkeypatch.setattr(limits, "room_on", lambda _: 2**22)
    monkeypatch.setattr(limits, "_granted", {})
    with pytest.raises(LimitError, match=named):
        gt.from_nltk("\n".join(rules)).tables()


def test_an_empty_array_with_a_huge_shape(tmp_path):
    arrays, metadata, _ = load_model(STORED / "chunkers/plain.safetensors", "chunker", 1)
    save_model(tmp_path / "c", "chunker", 1, arrays | {"patterns": np.zeros((10**7, 0))}, metadata)
    with pytest.raises(ModelFileError, match="claims the shape"):
        gt.load_chunker(tmp_path / "c")


def test_a_chunkers_sentences_that_share_their_tokens(tmp_path):
    arrays, metadata, _ = load_model(STORED / "chunkers/plain.safetensors", "chunker", 1)
    whole = [len(arrays["tokens"]), 0]
    sizes = np.concatenate([[whole, np.negative(whole)] * 50, arrays["sizes"]])
    save_model(tmp_path / "c", "chunker", 1, arrays | {"sizes": sizes}, metadata)
    with pytest.raises(ModelFileError, match="impossible sizes"):
        gt.load_chunker(tmp_path / "c")


def test_a_checkpoint_that_asks_for_copies_of_one_tensor(tmp_path):
    save_model(tmp_path / "c", "checkpoint", 3, {"0": np.ones(9)}, {"a": [{"$tensor": "0"}] * 99})
    with pytest.raises(ModelFileError, match="damaged"):
        read_checkpoint(tmp_path / "c")


@pytest.mark.parametrize("read", [gt.load_grammar, gt.read_corpus])
def test_compressed_text_past_the_limit(tmp_path, monkeypatch, read):
    monkeypatch.setattr(byte_decoding, "_UNMEASURED_CHUNKS", 1)
    monkeypatch.setattr(byte_decoding.limits, "MAX_FILE_BYTES", 30 * 2**20)
    line = b"a" * 2**20 + b"\n"
    (path := tmp_path / "t.gz").write_bytes(gzip.compress(line) * 3)
    assert byte_decoding.read_text(path) == line.decode() * 3
    path.write_bytes(gzip.compress(line) * 31)
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="past the limit"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()


def test_a_config_or_a_grid_with_endless_runs(tmp_path):
    (config := tmp_path / "c.yaml").write_text(f"restarts: {10**12}")
    with pytest.raises(LimitError, match="restarts"):
        gt.induce(gt.toy_treebank(3), config=config)
    grid = dict.fromkeys(["nonterminals", "iterations", "restarts"], range(1, 10_000))
    with pytest.raises(ConfigError, match="combinations"):
        gt.sweep(gt.toy_treebank(3), valid=gt.toy_treebank(3), grid=grid)
