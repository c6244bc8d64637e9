"""A saved grammar finds the encoder that it was trained on, and takes no other.

The Hub's cache is a temporary folder, and the library is kept offline.
"""

import json
import pickle
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from huggingface_hub import constants

import grammar_torch as gt
from grammar_torch.errors import ConfigError, ModelFileError
from grammar_torch.files.storage import load_model, save_model
from grammar_torch.grammar.models.encoder import frozen, hub
from grammar_torch.training.runs import resuming
from grammar_torch.training.runs.checkpoint import read_checkpoint, write_checkpoint
from tests.tiny_encoder import save_tiny_encoder

OLD, NEW = "a" * 40, "b" * 40
RELEASED = Path(__file__).parents[3] / "promises/stored/version-1"
CPU = torch.device("cpu")


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Call it with a commit, to make that the head of org/tiny and get its folder."""
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(frozen, "_latest", {})
    repository = tmp_path / "hub/models--org--tiny"
    (repository / "refs").mkdir(parents=True)

    def commit(name):
        (repository / "refs/main").write_text(name)
        frozen._latest.clear()  # As in a new process.
        return Path(save_tiny_encoder(repository / "snapshots" / name, seed=int(name == NEW)))

    return commit


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def edit_reference(path, change):
    arrays, metadata, version = load_model(path, "grammar", 4)
    change(metadata["settings"]["encoder"])
    save_model(path, "grammar", version, arrays, metadata)


def scores(grammar):
    return grammar.eval()(*grammar.encode([["the", "Dog", "barks"]])).spans.tolist()


def test_a_file_and_a_pickle_keep_their_commit_when_the_model_moves_on(publish, tmp_path):
    publish(OLD)
    grammar = gt.EncoderGrammar("org/tiny", hidden=4)
    grammar.save(tmp_path / "g")
    pickled, expected = pickle.dumps(grammar), scores(grammar)
    assert load_model(tmp_path / "g", "grammar", 4).version == 4
    publish(NEW)
    assert scores(pickle.loads(pickled)) == scores(gt.load_grammar(tmp_path / "g")) == expected
    assert gt.EncoderGrammar("org/tiny", hidden=4).encoder.source == f"org/tiny@{NEW}"


def test_an_earlier_releases_file_finds_its_commit_and_is_saved_with_it(publish, tmp_path):
    shutil.copytree(RELEASED / "tiny-encoder", publish(OLD), dirs_exist_ok=True)
    publish(NEW)
    shutil.copyfile(RELEASED / "encoder-frozen.safetensors", path := tmp_path / "g")
    edit_reference(path, lambda encoder: encoder.update(name="org/tiny"))
    gt.load_grammar(path).save(path)
    assert load_model(path, "grammar", 4).metadata["settings"]["encoder"]["revision"] == OLD


@pytest.mark.usefixtures("no_curves")
@pytest.mark.parametrize("fine_tune", [False, True])
def test_a_run_resumes_on_its_commit_and_refuses_a_changed_config(publish, tmp_path, fine_tune):
    def train(**more):
        settings = {"grammar": "encoder", "encoder": "org/tiny", "fine_tune": fine_tune}
        small = {"sizes": {"hidden": 4}, "min_batches": 1}
        gt.induce(gt.toy_treebank(3), out=tmp_path / "run", **settings, **small, **more)

    folder = publish(OLD)
    train(iterations=1)
    publish(NEW)
    train(iterations=2, resume=True)
    edit(folder / "config.json", hidden_act="relu")
    frozen._latest.clear()
    with pytest.raises(ConfigError, match=r"hidden_act.*gelu.*relu"):
        train(iterations=3, resume=True)


@pytest.mark.usefixtures("no_curves")
@pytest.mark.parametrize(
    ("was", "now", "resumes"),
    [
        ("org/tiny", "org/tiny", True),
        ("org/tiny", f"org/tiny@{OLD}", True),
        (None, "org/tiny", True),
        ("org/other", "org/tiny", False),
    ],
)
def test_an_earlier_releases_run_named_no_commit(publish, tmp_path, monkeypatch, was, now, resumes):
    monkeypatch.setattr(resuming, "DEFAULT_ENCODER", "org/tiny")
    publish(OLD)
    settings = {"grammar": "encoder", "sizes": {"hidden": 4}, "min_batches": 1, "out": tmp_path}
    gt.induce(gt.toy_treebank(3), encoder="org/tiny", iterations=1, **settings)
    stored = read_checkpoint(path := tmp_path / "checkpoint.safetensors")
    identity = {"encoder": repr(was), "sizes": repr(settings["sizes"]), "min_batches": "1"}
    write_checkpoint(path, stored | {"identity": identity})
    with nullcontext() if resumes else pytest.raises(ConfigError, match="encoder was 'org/other'"):
        gt.induce(gt.toy_treebank(3), encoder=now, iterations=2, resume=True, **settings)


def test_a_download_is_announced_first_and_a_cached_commit_needs_none(publish, caplog, monkeypatch):
    def load(_, revision, local_files_only=False):
        return revision, local_files_only, caplog.text

    publish(OLD)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)  # Only `load` would connect.
    assert hub.load_commit(f"org/tiny@{OLD}", load)[0] == (OLD, True, "")
    (commit, is_local, said), _ = hub.load_commit(f"org/tiny@{NEW}", load)
    assert (commit, is_local) == (NEW, False) and f"the encoder 'org/tiny@{NEW}'" in said


@pytest.fixture
def saved(tiny_encoder, tmp_path):
    """A grammar's file, and the folder of its encoder."""
    folder = shutil.copytree(tiny_encoder, tmp_path / "e@1")
    gt.EncoderGrammar(folder, hidden=4).save(tmp_path / "g")
    return tmp_path / "g", folder


@pytest.mark.parametrize(
    ("file", "change", "named"),
    [
        ("config.json", {"hidden_act": "relu"}, "hidden_act is 'relu', and was 'gelu'"),
        ("config.json", {"num_attention_heads": 4}, "num_attention_heads"),
        ("config.json", {"layer_norm_eps": 0.5}, "layer_norm_eps"),
        ("tokenizer_config.json", {"do_lower_case": True}, "normalizer.lowercase"),
        ("tokenizer_config.json", {"model_max_length": 8}, "window"),
    ],
)
def test_other_rules_are_refused_by_name(saved, file, change, named):
    edit(saved[1] / file, **change)
    with pytest.raises(ModelFileError, match=named):
        gt.load_grammar(saved[0])


@pytest.mark.filterwarnings("error::grammar_torch.errors.GrammarTorchWarning")
def test_what_cannot_change_the_states_may_change(saved):
    expected = scores(gt.load_grammar(saved[0]))
    harmless = {"transformers_version": "4.0.0", "architectures": ["BertForMaskedLM"], "new": 1}
    edit(saved[1] / "config.json", hidden_dropout_prob=0.3, **harmless)
    assert scores(gt.load_grammar(saved[0])) == expected


def test_under_another_release_of_transformers_a_difference_is_a_warning(saved):
    other = {"transformers_version": "4.9", "hidden_act": "GELU"}
    edit_reference(saved[0], lambda encoder: encoder["rules"].update(other))
    with pytest.warns(gt.GrammarTorchWarning, match=r"hidden_act.*install transformers 4\.9"):
        gt.load_grammar(saved[0])


def test_kept_states_are_not_reused_under_another_config(saved, tmp_path, monkeypatch):
    def states():
        return frozen.FrozenEncoder(str(saved[1]), None).states([["a"]], CPU, keep=True)[0]

    monkeypatch.setenv("GRAMMAR_TORCH_STATES", str(tmp_path / "states"))
    before = states()
    edit(saved[1] / "config.json", layer_norm_eps=0.5)
    assert not torch.equal(before, states())
