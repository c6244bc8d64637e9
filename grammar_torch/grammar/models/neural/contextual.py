"""A grammar for parsing alone: a table of binary rules, and lexical weights read from context."""

from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.neural.base import checked_size, without_unseen
from grammar_torch.grammar.models.neural.layers import LSTM, normalised, require_room
from grammar_torch.grammar.scorer import Potentials

# Adam moves every weight at one pace, and a table wants larger steps than an LSTM does.
_TABLE_PACE = 10.0
_CONTEXT_SPREAD = 2.0  # nats


@register_grammar
class ContextualGrammar(Grammar):
    """A weighted CFG in which a BiLSTM over the whole sentence weighs each token's symbols.

    As in the table of Pereira and Schabes (1992), any symbol may emit a token or rewrite to a pair.
    As in the neural CRF parser of Durrett and Klein (2015), it gives P(tree | sentence) and no
    probability to the sentence, so its objective is the conditional one.

    Args:
        hidden: The width of each direction of each of the `layers`.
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
        require_room(nonterminals, nonterminals**2)
        require_room(len(vocabulary) + 24 * layers * hidden, max(hidden, embedding))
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
        self.rules = nn.Parameter(torch.randn([nonterminals] * 3) / _TABLE_PACE)
        self.root = nn.Parameter(torch.zeros(nonterminals))

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        ids = tokens.clamp_min(0)
        states = self.embeddings(ids)
        for layer in self.encoder:
            states = self.dropout(layer(states, lengths))
        is_token = torch.arange(ids.shape[1], device=ids.device) < lengths[:, None]
        scores = self.from_token(ids)
        from_context = _CONTEXT_SPREAD * self.from_context(states[is_token]).to(scores.dtype)
        terms = normalised(scores.index_put((is_token,), from_context, accumulate=True), -1)
        return Potentials(
            without_unseen(terms, tokens), _TABLE_PACE * self.rules, _TABLE_PACE * self.root
        )

    def settings(self) -> dict[str, Any]:
        return {**self.sizes, "dropout": self.dropout.p}


class _Spread(nn.BatchNorm1d):
    """Keeps every symbol in use. Without it one symbol takes all tokens, and learning stops."""

    def __init__(self, symbols: int) -> None:
        super().__init__(symbols, affine=False, momentum=0.02)

    def forward(self, scores: Tensor) -> Tensor:
        if len(scores) > 1:
            return super().forward(scores)
        return nn.functional.batch_norm(scores, self.running_mean, self.running_var)


class _BothWays(nn.Module):
    """A BiLSTM layer that ignores padding. Packed sequences would too, but slowly on a CPU."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.rightward = LSTM(width, hidden, batch_first=True)
        self.leftward = LSTM(width, hidden, batch_first=True)

    def forward(self, states: Tensor, lengths: Tensor) -> Tensor:
        batch, longest, _ = states.shape
        sentence = torch.arange(batch, device=states.device)[:, None]
        mirror = (lengths[:, None] - 1 - torch.arange(longest, device=states.device)) % longest
        from_right = self.leftward(states[sentence, mirror])[0][sentence, mirror]
        return torch.cat([self.rightward(states)[0], from_right], -1)
