import re

import pytest

import grammar_torch as gt
from grammar_torch.corpus.formats import penn

TREES = "( (IP-MAT (PP;* (NP;*SBJ* (N a) (N b)) (P c)) (NP-OB1 (N d) (N e)) (VB f)) (ID 1))\n" * 4


def labels(grammar):
    return {label for chain in grammar.settings()["labels"] for label in chain}


def test_a_run_that_learned_keyakis_function_tags_resumes(tmp_path, tiny_encoder):
    (path := tmp_path / "trees.psd").write_text(TREES)
    settings = {"grammar": "encoder", "encoder": tiny_encoder, "sizes": {"hidden": 2, "depth": 1}}
    settings |= {"min_batches": 1, "iterations": 1, "progress": False}
    with pytest.MonkeyPatch.context() as earlier_release:
        earlier_release.setattr(penn, "category", lambda label: re.split("[-=]", label)[0])
        gt.induce(path, out=tmp_path / "run", **settings)
    resumed = gt.induce(out=tmp_path / "run", resume=True, iterations=2)
    assert labels(resumed) == {"IP", "PP;*", "NP;*SBJ*", "NP"}
