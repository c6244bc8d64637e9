"""A real client, with nothing changed but the module that it knows as `torch_struct`."""

import pytest
import torch

from benchmarks.benepar_decoder import tasks, under_both
from benchmarks.peers import load_alone


@pytest.mark.filterwarnings("ignore:.*arg_constraints")
def test_benepar_finds_the_same_trees_and_loss():
    benepar = load_alone("benepar.decode_chart")
    logits = torch.randn(4, 9, 9, 5, generator=torch.Generator().manual_seed(0))
    work = tasks(benepar, logits, torch.tensor([9, 1, 2, 6]))
    theirs, ours = under_both(benepar, work["trees"])
    assert ours == theirs and len(set(ours)) == 4
    theirs, ours = under_both(benepar, work["Margin loss, with backward"])
    torch.testing.assert_close(ours, theirs)
    assert ours[0] > 0 and ours[1].any()
