import json

import pytest

from grammar_torch.clustering import PairScores, cluster_brackets, read_grouping
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.clustering.toy import sample

EXPECTED = {"NP": [("DT", "NN"), ("#", "CD")], "ADVP": [("RB", "RB")]}
LINES = "# a comment\n\nNP -> DT NN\nNP\t->\t# CD\n  ADVP → RB RB"
NAMED = {"NP": ["DT NN", ["#", "CD"]], "ADVP": ["RB RB"]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text", [LINES, LINES.replace("\n", "\r\n"), json.dumps(NAMED), json.dumps({"groups": NAMED})]
)
def test_the_forms_of_a_grouping_file(tmp_path, text, encoding):
    (tmp_path / "groups").write_bytes(text.encode(encoding))
    assert read_grouping(tmp_path / "groups") == EXPECTED == read_grouping(NAMED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("NP -> DT NN\nDT JJ NN", "groups:2: 'DT JJ NN' is not a group"),
        ("NP -> DT NN\nVP -> DT NN", r"groups:2: \(DT NN\) is in both NP and VP"),
        ("# nothing", "holds no groups"),
        ('{"NP": ["DT NN"', "not valid JSON"),
        ('{"NP": "DT NN"}', "NP is 'DT NN'"),
        ("[[[1]]]", r"group 1 holds \[1\]"),
        ('{"NP": ["DT NN"], "NP": ["PRP"]}', "NP.* twice"),
    ],
)
def test_bad_grouping_files(tmp_path, text, message):
    (tmp_path / "groups").write_text(text)
    with pytest.raises(CorpusError, match=message):
        read_grouping(tmp_path / "groups")


def test_a_grouping_takes_the_place_of_the_treebank():
    reference = [["det noun", "det adj noun", "aux verb"]]
    with pytest.warns(GrammarTorchWarning, match=r"lacks 1 of the 4.*\(very adv\)"):
        found = cluster_brackets(sample(500), rounds=1, reference=reference)
    assert found.scores == PairScores(both=1, system_only=0, reference_only=2, neither=0)
    assert found.curves[0][found.rounds[0].stop] == found.scores
