"""Lightning modules for EM and gradient training, and `induce`, which runs them.

A run is a sequence of stages. A stage trains one or more restarts, each from its own initial
grammar, and passes the best to the next stage. An iteration is one pass over the corpus, which
Lightning calls an epoch. A step processes one batch.

Losses are in bits per token. As in Pereira and Schabes (1992), H(C) is the cross-entropy of the
text together with its brackets, and H(W) that of the text alone.

Names are imported lazily, so that using `Settings` imports neither torch nor Lightning.
"""

from grammar_torch.runtime.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(__name__, __file__)
