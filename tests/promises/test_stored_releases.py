"""The files that `store.py` wrote at each release still open, give the same results, and resume.

If this fails, mend the code. The files are never rewritten.
"""

import json
import shutil

import pytest
import torch
from matplotlib.figure import Figure
from safetensors import safe_open

import grammar_torch as gt
from grammar_torch.grammar.file_format.registry import grammar_kinds
from tests.promises import store
from tests.promises.store import STORED

RELEASES = {
    path.parent.name: json.loads(path.read_text("utf-8"))
    for path in sorted(STORED.glob("[0-9]*/expected.json"))
}

pytestmark = pytest.mark.filterwarnings(
    "ignore:A compound PCFG has rules", "ignore:::pytorch_lightning"
)


def each(pattern):
    """Run the test on each file or folder that matches `pattern`, in every release."""
    paths = sorted(STORED.glob(f"[0-9]*/{pattern}"))
    assert paths, pattern
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parts[-3]}-{p.name}")


@pytest.fixture
def corpus(path, monkeypatch):
    monkeypatch.chdir(path.parents[1])  # The files name their encoder by a relative path.
    return gt.read_corpus("toy.mrg")


def expected_of(path, section=None):
    return RELEASES[path.parts[-3]][section or path.parent.name][path.name.partition(".")[0]]


def close_to(expected, path):
    # A frozen encoder runs in bfloat16 on some machines only.
    is_coarse = path.name.startswith(("encoder-frozen", "bfloat16"))
    return pytest.approx(expected, rel=0.02 if is_coarse else 1e-4, abs=1e-6)


def assert_results(grammar, expected, corpus, path):
    for name, values in expected.items():
        if name == "viterbi_scores" and isinstance(grammar, gt.Ensemble):
            continue  # The release gave those of uniform trees, which was wrong.
        wanted = values if name == "trees" else close_to(values, path)
        assert store.query(name, grammar, corpus) == wanted, name


def content(path):
    """Return a file's metadata and tensors as JSON values, whatever its format version."""
    with safe_open(path, framework="numpy") as file:
        arrays = {name: file.get_tensor(name) for name in list(file.keys())}
        text = file.metadata()["grammar_torch"] or arrays.pop("$metadata").tobytes()
    tensors = {name: [str(array.dtype), array.tolist()] for name, array in arrays.items()}
    return {"metadata": json.loads(text), "tensors": tensors}


def restricted(new, old):
    """Return `new` without the keys that `old` lacks, at any depth. A release may add keys."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: restricted(new[key], old[key]) for key in new if key in old}
    return new


def assert_saves_as(model, path, tmp_path):
    """Nothing was lost in loading if saving again gives all that `path` holds."""
    model.save(tmp_path / "again.safetensors")
    old, new = content(path), content(tmp_path / "again.safetensors")
    if old["metadata"].get("kind") == "encoder":  # This is a path, or transformers' own settings.
        del old["metadata"]["settings"]["encoder"]
    assert restricted(new, old) == old


def missing_attributes(pickled, built, seen):
    """Yield the attributes that `built` and our objects inside it have, and `pickled` lacks."""
    if id(built) in seen:
        return
    seen.add(id(built))
    if isinstance(built, dict):
        pairs = [(pickled[key], built[key]) for key in built.keys() & pickled.keys()]
    elif type(built).__module__.startswith("grammar_torch") and hasattr(built, "__dict__"):
        names = vars(built).keys()
        yield from (f"{type(built).__name__}.{n}" for n in names if not hasattr(pickled, n))
        pairs = [(vars(pickled), vars(built))]
    else:
        pairs = [(pickled._modules, built._modules)] if isinstance(built, torch.nn.Module) else []
    for pair in pairs:
        yield from missing_attributes(*pair, seen)


@each("grammars/*")
def test_a_grammar_file_opens_whole_and_gives_what_it_did(path, corpus, tmp_path):
    grammar = gt.load_grammar(path)
    assert_results(grammar, expected_of(path), corpus, path)
    assert_saves_as(grammar, path, tmp_path)


@each("pickles/*")
def test_a_pickled_grammar_opens_whole_and_gives_what_it_did(path, corpus, tmp_path):
    grammar = torch.load(path, weights_only=False)
    assert_results(grammar, expected_of(path, "grammars"), corpus, path)
    if not isinstance(grammar, gt.Ensemble):
        saved = path.parents[1] / "grammars" / f"{path.stem}.safetensors"
        assert not list(missing_attributes(grammar, gt.load_grammar(saved), set()))
        assert_saves_as(grammar, saved, tmp_path)


@each("chunkers/*")
def test_a_chunker_opens_whole_and_finds_what_it_did(path, corpus, tmp_path):
    chunker = gt.load_chunker(path)
    assert store.chunks(chunker, corpus[:3]) == expected_of(path)
    assert_saves_as(chunker, path, tmp_path)


@each("runs/*")
def test_an_interrupted_run_resumes_and_ends_as_an_unbroken_one(
    path, corpus, tmp_path, monkeypatch
):
    # Drawing the curves would take most of the time.
    monkeypatch.setattr("grammar_torch.plots.curves.plot_curves", lambda _: Figure((1, 1)))
    expected = expected_of(path)
    run, steps = store.resume(shutil.copytree(path, tmp_path / path.name), corpus)
    assert steps == expected["steps_left"]  # A run that began again would reach the same losses.
    assert store.losses(run) == close_to(expected["losses"], path)
    if path.name == "contextual":
        # The biases before its batch normalisation have no gradient but rounding error, which Adam
        # scales up. So they, and the trees, depend on the CPU. The rules do not.
        unbroken = gt.load_grammar("grammars/contextual.safetensors")
        torch.testing.assert_close(run.grammar.rules, unbroken.rules, atol=1e-4, rtol=0)
    else:
        assert_results(run.grammar, expected_of(path, "grammars"), corpus, path)


@each("lightning/*")
def test_a_lightning_checkpoint_resumes_and_ends_as_an_unbroken_run(path, corpus):
    # The stored run had another seed, so only the file can lead to the expected results.
    trainer = store.fit_module(path.stem, corpus, seed=1, epochs=3, checkpoint=path)
    assert_results(trainer.lightning_module.grammar, expected_of(path), corpus, path)


def test_every_kind_and_format_version_is_stored():
    files = list(STORED.glob("[0-9]*/grammars/*")) + list(STORED.glob("version-5/*.safetensors"))
    kinds = {kind for kind, cls in grammar_kinds().items() if "grammar_torch" in cls.__module__}
    assert kinds <= {content(path)["metadata"]["kind"] for path in files}
    versions = {safe_open(path, "numpy").metadata()["format_version"] for path in files}
    assert versions >= {"1", "2", "3"}
