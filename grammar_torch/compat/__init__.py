"""The tree classes of torch-struct and SuPar on our chart: change the import, and a model moves.

Any other name of torch-struct's, such as a semiring, is found here too, and is its own.
"""

from typing import Any

import torch_struct

from grammar_torch.compat.cfg import CKY, Parts, SentCFG, WordSpanSentCFG
from grammar_torch.compat.constituency_crf import ConstituencyCRF
from grammar_torch.compat.tree_crf import CKY_CRF, TreeCRF

__all__ = ["CKY", "CKY_CRF", "ConstituencyCRF", "Parts", "SentCFG", "TreeCRF", "WordSpanSentCFG"]


def __getattr__(name: str) -> Any:
    if name.startswith("_") or not hasattr(torch_struct, name):
        raise AttributeError(f"Neither {__name__} nor torch_struct has {name!r}.")
    return getattr(torch_struct, name)
