import pytest

import grammar_torch as gt
from grammar_torch.errors import GrammarTorchWarning

ENTRY = "# questions:\n# source: notes.txt:7\n{}\n"
FIRST = "[NP the miller] sold [NP heavy sacks]"


def train(tmp_path, later):
    files = [tmp_path / "round1.txt", tmp_path / "round2.txt"]
    for path, line in zip(files, (FIRST, later), strict=True):
        path.write_text(ENTRY.format(line))
    gt.induce(files, 3, labelled=True, min_count=1, restarts=1, iterations=1, progress=False)


@pytest.mark.parametrize(
    "later", ["[NP! the miller] sold heavy sacks", "the miller [NP sold heavy] sacks"]
)
def test_training_names_answers_that_contradict_each_other(tmp_path, later):
    with pytest.warns(GrammarTorchWarning, match="contradict.*notes.txt:7"):
        train(tmp_path, later)


def test_answers_that_agree_give_no_warning(tmp_path, recwarn):
    train(tmp_path, "the miller [NP! sold heavy] sacks")
    assert not [each for each in recwarn if "contradict" in str(each.message)]
