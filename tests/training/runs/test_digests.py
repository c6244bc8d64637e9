import os
import subprocess
import sys
from argparse import Namespace
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from grammar_torch.corpus.extras import PerSpan, PerToken
from grammar_torch.training.runs import digests
from grammar_torch.training.runs.digests import digest

SOURCE = """
WEIGHT = 2
def helper(x):
    return x + 1
def make(scale):
    def loss(x, power=1):
        if x in {"a", "b", "c"}:
            return sum(helper(y) for y in x)
        return WEIGHT * scale * x ** power
    return loss
"""


@dataclass
class Options:
    weight: float


def made(source=SOURCE, scale=3):
    exec(source, module := {"__name__": "mine"})
    return module["make"](scale)


def test_comments_docstrings_and_position_do_not_count():
    moved = "\n# Note.\n" + SOURCE.replace("power=1):", 'power=1):\n        "Text."  # More.\n')
    assert digest([made(moved)]) == digest([made()])


def test_values_that_differ_have_different_digests():
    edits = [("x + 1", "x + 2"), ("= 2", "= 4"), ("=1", "=2"), ('"c"', '"d"'), ("**", "*")]
    long = torch.zeros(5000)  # Its repr leaves out the middle.
    values = [
        *(made(SOURCE.replace(*edit)) for edit in edits),
        *(made(scale=scale) for scale in (3, 4, Options(1), Options(2))),
        *(partial(made(), power=power) for power in (2, 3)),
        *(torch.no_grad()(made(scale=scale)) for scale in (5, 6)),
        *(long, long.index_fill(0, torch.tensor(2500), 1), long.view(2, -1), np.float32(1)),
        *(PerToken([1, 2]), PerToken([2, 1]), PerSpan({(0, 1): 1}), PerSpan({(0, 2): 1})),
    ]
    assert len({digest([value]) for value in values}) == len(values)


def test_another_process_gets_the_same_digest():
    values = "[make(object()), {'a', 'b', 'c'}, {'y': 1, 'x': object()}]"
    script = (
        f"{SOURCE}\nimport runpy\nprint(runpy.run_path({digests.__file__!r})['digest']({values}))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    here = [made(scale=object()), {"c", "b", "a"}, {"x": object(), "y": 1}]
    assert printed.strip() == digest(here)


def test_only_the_entries_of_a_namespace_or_a_dict_that_are_read_count():
    def make(args):
        return lambda x: args.weight * x

    def of_closure(**options):
        return digest([make(Namespace(**options))])

    def of_global(**options):
        source = "def loss(xs): return [ARGS.loss['weight'] * x for x in xs]"
        exec(source, module := {"__name__": "mine", "ARGS": Namespace(loss=options)})
        return digest([module["loss"]])

    for of in of_closure, of_global:
        assert of(weight=1, resume=False) == of(weight=1, resume=True) != of(weight=2, resume=True)
