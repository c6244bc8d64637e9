"""Each model of "Your own model" and its notebook trains, resumes, and parses in a new process."""

import json
import re
import subprocess
import sys
from importlib import import_module

import pytest
import torch

import grammar_torch as gt
from grammar_torch.grammar.file_format import registry
from tests.test_docs import ROOT, examples

PAGE = [
    code.strip() for kind, code in examples(ROOT / "docs/guides/own-model.md") if kind == "python"
]
NOTEBOOK = json.loads((ROOT / "notebooks/7-your-own-model.ipynb").read_text("utf-8"))
CELLS = ["".join(cell["source"]) for cell in NOTEBOOK["cells"]]
MARKS = {
    "plain": "class PlainPCFG",
    "spelling": "class SpellingPCFG",
    "grounded": "class GroundedPCFG",
    "rewarded": "def reinforce",
}
EXAMPLES = {
    name: next(code for code in PAGE + CELLS if mark in code) for name, mark in MARKS.items()
}
IN_A_NEW_PROCESS = """
import sys, grammar_torch as gt
from grammar_torch.cli.main import main
for name in sys.argv[1:]:
    print(gt.load_grammar(name).log_probabilities(gt.read_corpus(f"{name}.jsonl")).sum().item())
    assert main(["parse", name, f"{name}.jsonl"]) == 0
"""


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_short_and_uses_public_names(name):
    assert len(EXAMPLES[name].splitlines()) < 40 and not re.search(r"\._[a-z]", EXAMPLES[name])
    assert set(re.findall(r"\bgt\.(\w+)", EXAMPLES[name])) <= {*gt.__all__, "testing"}


@pytest.mark.slow
def test_the_examples_resume_and_parse_elsewhere(tmp_path, monkeypatch, no_curves):
    others = {kind: cls for kind, cls in registry._KINDS.items() if kind not in EXAMPLES}
    monkeypatch.setattr(registry, "_KINDS", others)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    trees = gt.toy_treebank(12)
    scenes = [gt.Sentence(s.words, extras={"vector": [len(s) / 10, 1.0]}) for s in trees]
    trained = {}
    # The first block has the imports. Only the reward's block goes on to train.
    definitions = "\n".join(EXAMPLES.values()).split("\ngt.induce(")[0]
    (tmp_path / "own_models.py").write_text(definitions)
    own = import_module("own_models")
    runs = {
        "plain": (trees, {"grammar": own.PlainPCFG}),
        "spelling": (trees, {"grammar": own.SpellingPCFG, "terminals": "words"}),
        "grounded": (scenes, {"grammar": own.GroundedPCFG, "objective": own.matching}),
        "rewarded": (trees, {"objective": own.reinforce, "brackets": "none"}),
    }
    for name, (corpus, settings) in runs.items():
        whole = gt.induce(corpus, 3, iterations=2, batch_size=6, **settings)
        gt.induce(corpus, 3, iterations=1, batch_size=6, out=name, **settings)
        trained[name] = gt.induce(corpus, iterations=2, out=name, resume=True, **settings)
        torch.testing.assert_close(trained[name].state_dict(), whole.state_dict(), atol=0, rtol=0)
        gt.write_corpus(corpus, f"{name}.jsonl", "jsonl")
    table = trained["plain"].tabular()
    torch.testing.assert_close(
        table.log_probabilities(trees), trained["plain"].log_probabilities(trees)
    )
    dogs, zzzz = trained["spelling"].log_probabilities([["dogs"], ["zzzz"]])
    assert abs(dogs - zzzz) > 0.01

    monkeypatch.setenv("GRAMMAR_TORCH_PLUGINS", "own_models")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=":")
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, *runs]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    lines = iter(printed.splitlines())
    for name, grammar in trained.items():
        corpus = runs[name][0]
        assert float(next(lines)) == pytest.approx(grammar.log_probabilities(corpus).sum().item())
        assert [next(lines) for _ in corpus] == [*map(str, grammar.parse_all(corpus))]
