"""`--device` and `device=` do the work there, and give what the CPU gives."""

import pytest

import grammar_torch as gt
from grammar_torch.corpus import write_corpus
from tests.stand_in import DEVICE, stand_in

CORPUS = gt.toy_treebank(40).filter_length(max_length=5)[:2]


@pytest.fixture
def grammar():
    table = gt.PCFG.random(gt.treebank_grammar(CORPUS).vocabulary, 2)
    table.preprocessing = gt.Preprocessing("tags")
    table.decoder = "mbr"  # Among two symbols, best trees often tie.
    return table


@pytest.mark.parametrize(
    "command",
    [
        "parse G trees",
        "parse G trees --least-sure 1",
        "evaluate G trees --treebank trees",
        "label G trees --out labelled --overwrite",
        "show G",
        "generate G --prefix DT",
        "surprisal G trees",
    ],
)
def test_commands(command, grammar, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grammar.save("G")
    write_corpus(CORPUS, "trees", "penn")
    with gt.use_kernels(not command.startswith("surprisal")):  # It prints the last bits too.
        expected = cli(*command.split(), "--device", "cpu")
    with stand_in(float64=command.startswith("surprisal")) as counts:
        found = cli(*command.split(), "--device", DEVICE)
    assert found.status == 0 and counts["launches"]
    assert found.out == expected.out
    for absent in "cuda:99", "meta":
        refused = cli(*command.split(), "--device", absent)
        assert refused.status == 2 and f"device is {absent}" in refused.err


def test_a_function_leaves_the_callers_grammar_where_it_was(grammar):
    grammar.double()
    with stand_in(float64=False) as counts:
        found = gt.parse_corpus(grammar, CORPUS, device=DEVICE)
    assert counts["launches"] and grammar.device.type == "cpu"
    assert list(map(str, found)) == list(map(str, gt.parse_corpus(grammar, CORPUS)))
