import json
import pickle
import shutil
import sys

import pytest
import torch

from grammar_torch.errors import ConfigError, LimitError
from grammar_torch.grammar.models.encoder import state_cache
from grammar_torch.grammar.models.encoder.frozen import FrozenEncoder
from grammar_torch.grammar.models.encoder.pieces import detokenise
from grammar_torch.grammar.models.encoder.pretrained import Encoder
from tests.tiny_encoder import WINDOW

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def encoder(tiny_encoder):
    return Encoder.fetch(tiny_encoder, [1])


def last_pieces(encoder, words):
    name = encoder.cutter.tokeniser.id_to_token
    return [name(w.pieces[at]) for w in encoder.cutter.windows(words) for at in w.words]


def test_states_are_those_that_transformers_gives_for_the_printed_text(encoder, tiny_encoder):
    from transformers import AutoModel, AutoTokenizer

    given = AutoTokenizer.from_pretrained(tiny_encoder)('" the cat " ( dog )', return_tensors="pt")
    hidden = AutoModel.from_pretrained(tiny_encoder)(**given, output_hidden_states=True)
    words = ["``", "the", "cat", "''", "-LRB-", "dog", "-RRB-"]
    padded_beside = [words, ["dog"] * 10]
    found = encoder([encoder.cutter.windows(each) for each in padded_beside])[0]
    torch.testing.assert_close(found, hidden.hidden_states[1][0, [1, 2, 5, 6, 7, 8, 9]])


def test_an_encoder_that_has_run_is_pickled_and_runs_in_a_process_that_never_built_one(encoder):
    from transformers.utils.output_capturing import _CAN_RECORD_REGISTRY

    windows = [encoder.cutter.windows(["the", "cat"])]
    wanted, pickled = encoder(windows), pickle.dumps(encoder)
    torch.testing.assert_close(encoder(windows), wanted)
    _CAN_RECORD_REGISTRY.pop(str(type(encoder.model)))  # As in a fresh process.
    random_state = torch.get_rng_state()
    torch.testing.assert_close(pickle.loads(pickled)(windows), wanted)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_words_are_spaced_as_in_print():
    line = "He said , `` I do n't owe $ 3 -LRB- Ada 's 1\\/2 % -RRB- . ''"
    assert "".join(detokenise(line.split())) == """ He said, "I don't owe $3 (Ada's 1/2%).\""""
    assert detokenise(["n't", "."]) == [" n't", "."] and detokenise(["."]) == [" ."]


def test_odd_words_each_have_a_piece(encoder):
    words = ["\u200b", "[SEP]", "do", "n't", "a\\/b", "x" * 90 + "y", "\udc80"]
    assert last_pieces(encoder, words)[:6] == ["[UNK]", "[UNK]", "##n", "t", "b", "##y"]
    assert len(last_pieces(encoder, words)) == len(words)


@pytest.mark.parametrize("length", [1, WINDOW - 2, WINDOW - 1, 45, 46, 200])
def test_windows_give_every_word_once_and_with_context(encoder, length):
    words = [chr(ord("a") + at % 26) for at in range(length)]
    windows = encoder.cutter.windows(words)
    assert last_pieces(encoder, words) == words
    assert max(len(window.pieces) for window in windows) <= WINDOW
    assert all(window.words[0] > WINDOW // 5 for window in windows[1:])
    assert all(len(window.pieces) - window.words[-1] > WINDOW // 5 for window in windows[:-1])
    assert len(encoder([windows])[0]) == length


def counting(name):
    frozen, calls = FrozenEncoder(name, None), []
    frozen.encoder.register_forward_pre_hook(lambda _, given: calls.append(len(given[0])))
    return frozen, calls


def test_training_states_are_computed_once_and_parsed_ones_forgotten(tiny_encoder, monkeypatch):
    monkeypatch.delenv(state_cache.STATES_FOLDER, raising=False)
    monkeypatch.setattr(state_cache, "RECENT_SENTENCES", 1)
    monkeypatch.setattr(state_cache, "MEMORY_BYTES", 1024)  # So they come back from the disk.
    frozen, calls = counting(tiny_encoder)
    trained = [["dog"] * length for length in range(1, 60)]
    first = frozen.states(trained, CPU, keep=True)
    for word in ["a", "a", "the", "a"]:
        frozen.states([[word]], CPU, keep=False)
    assert all(map(torch.equal, first, frozen.states(trained, CPU, keep=True)))
    assert calls == [59, 1, 1, 1]


def test_a_folder_keeps_states_between_runs(tiny_encoder, tmp_path, monkeypatch):
    monkeypatch.setenv(state_cache.STATES_FOLDER, str(tmp_path))
    (first,) = counting(tiny_encoder)[0].states([["a", "dog"]], CPU, keep=False)
    frozen, calls = counting(tiny_encoder)
    assert torch.equal(first, frozen.states([["a", "dog"]], CPU, keep=False)[0]) and not calls
    next(tmp_path.iterdir()).write_bytes(b"damaged" * 100)
    with pytest.raises(LimitError, match="Delete a damaged file"):
        counting(tiny_encoder)


def test_an_encoders_own_code_is_not_run(tiny_encoder, tmp_path):
    folder = shutil.copytree(tiny_encoder, tmp_path / "own")
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    config = json.loads((folder / "config.json").read_text())
    config |= {"model_type": "own", "auto_map": {"AutoConfig": "own.C", "AutoModel": "own.M"}}
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(ConfigError, match="needs its own code"):
        Encoder.fetch(str(folder))
    assert not (tmp_path / "ran").exists()


def test_mistakes_name_their_cures(tiny_encoder, tmp_path, monkeypatch):
    with pytest.raises(ConfigError, match="from 0 to 2"):
        Encoder.fetch(tiny_encoder, [3])
    with pytest.raises(ConfigError, match="no such folder"):
        Encoder.fetch(str(tmp_path / "missing"))
    bare = shutil.copytree(tiny_encoder, tmp_path / "bare", ignore=shutil.ignore_patterns("tok*"))
    with pytest.raises(ConfigError, match="a model and its tokeniser"):
        Encoder.fetch(str(bare))
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ConfigError, match="pip install"):
        Encoder.fetch(tiny_encoder)


def test_a_cpu_with_fast_bfloat16_uses_it_in_parsing_and_then_in_training(
    tiny_encoder, monkeypatch
):
    words, cpu = [["the", "dog"]], torch.device("cpu")
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False, raising=False)
    (expected,) = FrozenEncoder(tiny_encoder, None).states(words, cpu, keep=False)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    frozen = FrozenEncoder(tiny_encoder, None)
    with torch.inference_mode():
        frozen.states([["Ada"]], cpu, keep=False)
    (found,) = frozen.states(words, cpu, keep=True)
    assert {weights.dtype for weights in frozen.encoder.parameters()} == {torch.bfloat16}
    torch.testing.assert_close(found, expected, atol=0.1, rtol=0.05)
