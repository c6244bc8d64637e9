"""`ContextualGrammar`: a CRF parser with a table of binary rules and BiLSTM token scores."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.growth import Added, stand_ins, with_copies
from grammar_torch.grammar.models.neural.base import checked_size
from grammar_torch.grammar.models.neural.layers import LSTM, bidirectional, check_memory, normalised
from grammar_torch.grammar.outputs import Potentials, mask_unseen

# Adam takes steps of about one size for all parameters, but the rule table needs larger steps than
# the LSTM. Multiplying the table by this factor multiplies its effective learning rate.
_RULE_SCALE = 10.0
_CONTEXT_STD = 2.0  # The standard deviation of the BiLSTM's scores after batch norm, in nats.


@register_grammar
class ContextualGrammar(Grammar):
    """A weighted CFG in which a BiLSTM over the sentence scores each token under each symbol.

    As in Pereira and Schabes (1992), every symbol has both lexical and binary rules. As in the
    neural CRF parser of Durrett and Klein (2015), the model defines P(tree | sentence) but not
    P(sentence), so it is trained with the conditional objective.

    Args:
        vocabulary: The terminals.
        nonterminals: The number of symbols.
        embedding: The size of a token's embedding.
        hidden: The hidden size of each direction of the BiLSTM.
        layers: The number of BiLSTM layers.
        dropout: The dropout probability after each layer.
        preprocessing: How a sentence is turned into terminals.
    """

    kind = "contextual"
    only_parses = True

    def __init__(
        self,
        vocabulary: Vocabulary,
        nonterminals: int = 16,
        *,
        embedding: int = 64,
        hidden: int = 128,
        layers: int = 2,
        dropout: float = 0.1,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        sizes = {
            "nonterminals": nonterminals,
            "embedding": embedding,
            "hidden": hidden,
            "layers": layers,
        }
        self.sizes = {name: checked_size(name, size) for name, size in sizes.items()}
        if not 0 <= dropout < 1:
            raise GrammarError(f"dropout is {dropout!r}. Give a share from 0 to below 1.")
        check_memory(nonterminals, nonterminals**2)
        check_memory(len(vocabulary) + 24 * layers * hidden, max(hidden, embedding))
        symbols = [f"X{index}" for index in range(nonterminals)]
        super().__init__(vocabulary, symbols, preprocessing=preprocessing, decoder="mbr")
        self.is_language_model = False
        self.embeddings = nn.Embedding(len(vocabulary), embedding)
        widths = [embedding] + [2 * hidden] * (layers - 1)
        self.encoder = nn.ModuleList(_BothWays(width, hidden) for width in widths)
        self.dropout = nn.Dropout(dropout)
        self.from_context = nn.Sequential(
            nn.LayerNorm(2 * hidden), nn.Linear(2 * hidden, nonterminals), _Spread(nonterminals)
        )
        self.from_token = nn.Embedding(len(vocabulary), nonterminals)
        self.rules = nn.Parameter(torch.randn([nonterminals] * 3) / _RULE_SCALE)
        self.root = nn.Parameter(torch.zeros(nonterminals))

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        ids = tokens.clamp_min(0)
        states = self.embeddings(ids)
        for layer in self.encoder:
            states = self.dropout(layer(states, lengths))
        is_token = torch.arange(ids.shape[1], device=ids.device) < lengths[:, None]
        scores = self.from_token(ids)
        from_context = _CONTEXT_STD * self.from_context(states[is_token]).to(scores.dtype)
        terms = normalised(scores.index_put((is_token,), from_context, accumulate=True), -1)
        rules, root = _RULE_SCALE * self.rules, _RULE_SCALE * self.root
        return Potentials(mask_unseen(terms, tokens), rules, root)

    def grow(self, vocabulary: Vocabulary, sentences: Sequence[Sentence]) -> Added:
        donors, self.vocabulary = stand_ins(self.vocabulary, vocabulary), vocabulary
        for table in self.embeddings, self.from_token:
            table.weight, table.num_embeddings = with_copies(table.weight, donors), len(vocabulary)
        return {}

    def settings(self) -> dict[str, Any]:
        return {**self.sizes, "dropout": self.dropout.p}


# Grammars that were pickled with `torch.save` refer to the next two classes by name.
class _Spread(nn.BatchNorm1d):
    """Batch normalisation of each symbol's scores over the tokens, which keeps all symbols in use.

    Without it, one symbol takes every token and learning stops.
    """

    def __init__(self, symbols: int) -> None:
        super().__init__(symbols, affine=False, momentum=0.02)

    def forward(self, scores: Tensor) -> Tensor:
        if len(scores) > 1:
            return super().forward(scores)
        # A single token has no batch variance, so use the running statistics.
        return nn.functional.batch_norm(scores, self.running_mean, self.running_var)


class _BothWays(nn.Module):
    """One BiLSTM layer that ignores padding, from `[B, n, width]` to `[B, n, 2 * hidden]`."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.rightward = LSTM(width, hidden, batch_first=True)
        self.leftward = LSTM(width, hidden, batch_first=True)

    def forward(self, states: Tensor, lengths: Tensor) -> Tensor:
        return bidirectional(self.rightward, self.leftward, states, lengths)
