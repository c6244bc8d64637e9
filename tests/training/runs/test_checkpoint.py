import math
from collections import Counter, deque

import numpy as np
import pytest
import torch

from grammar_torch.errors import ConfigError, ModelFileError
from grammar_torch.files.storage import load_model
from grammar_torch.training.runs.checkpoint import read_checkpoint, write_checkpoint


def test_what_json_lacks_comes_back_as_it_was(tmp_path):
    state = {
        "containers": [Counter({3: 2}), {1: (0.5, None)}, {"$tensor": "0"}, {7}, deque([1])],
        "numbers": [math.inf, np.float32(0.1), np.arange(2), torch.tensor(1.5).bfloat16()],
    }
    write_checkpoint(tmp_path / "c", state)
    assert repr(read_checkpoint(tmp_path / "c")) == repr(state)
    with pytest.raises(ModelFileError, match="Upgrade"):
        load_model(tmp_path / "c", "checkpoint", 1)  # As earlier releases read it.
    with pytest.raises(ConfigError, match="cannot hold a range"):
        write_checkpoint(tmp_path / "c", {"a": range(3)})
