"""Each kind of neural grammar, at sizes small enough to enumerate its derivations."""

import torch

from grammar_torch.corpus import Vocabulary
from grammar_torch.grammar import CompoundPCFG, LowRankPCFG, NeuralPCFG, SimplePCFG

CLASSES = {cls.kind: cls for cls in (NeuralPCFG, CompoundPCFG, LowRankPCFG, SimplePCFG)}
SHARED_RULES = ["neural", "low-rank", "simple"]
OWN_SIZES = {"compound": {"latent": 1, "encoder": 4}, "low-rank": {"rank": 4}}


def sizes(kind):
    return {"preterminals": 3, "embedding": 8} | OWN_SIZES.get(kind, {})


def small(kind, vocabulary=None, nonterminals=2, **changes):
    torch.manual_seed(0)
    vocabulary = vocabulary or Vocabulary(["a", "b", "c"])
    return CLASSES[kind](vocabulary, nonterminals, **sizes(kind) | changes).eval()
