"""The compound PCFG (Kim, Dyer and Rush 2019): a latent vector gives each sentence its rules."""

import logging
import zlib
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal, kl_divergence

from grammar_torch import chart
from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.base import TabularGrammar
from grammar_torch.grammar.models.neural.base import NeuralGrammar, without_unseen
from grammar_torch.grammar.models.neural.layers import LSTM, embeddings, linear, require_room
from grammar_torch.grammar.models.neural.rule_networks import PairNetwork
from grammar_torch.grammar.scorer import Brackets, Potentials, Scorer
from grammar_torch.runtime.limits import numbers_at_once

logger = logging.getLogger(__name__)

#: Each sentence has a softmax `[T, V]` of its own. A CPU works out this many numbers at a time.
_EMISSIONS_AT_ONCE = 2**20


@register_grammar
class CompoundPCFG(NeuralGrammar):
    """The neural PCFG with a vector z ~ N(0, I) joined to every symbol's embedding.

    This is the model of Kim, Dyer and Rush (2019). An encoder gives q(z | sentence). Training draws
    z from it, and parsing takes its mean.

    Args:
        latent: The size of z.
        encoder: The size of the encoder's word embeddings, and of each direction of its LSTM.
    """

    kind = "compound"
    likelihood_is_bound = True

    def __init__(
        self,
        vocabulary: Vocabulary,
        nonterminals: int = 30,
        preterminals: int | None = None,
        *,
        embedding: int = 256,
        latent: int = 64,
        encoder: int = 512,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        sizes = {"embedding": embedding, "latent": latent, "encoder": encoder}
        super().__init__(vocabulary, preprocessing, nonterminals, preterminals, **sizes)
        self.rule_network = PairNetwork(nonterminals, len(self.symbols), embedding, latent)
        self.encoder = Encoder(len(vocabulary), encoder, latent)

    def forward(self, tokens: Tensor, lengths: Tensor) -> Potentials:
        q = self.encoder(tokens, lengths)
        return self.given(q.rsample() if self.training else q.mean, tokens)

    def given(self, latent: Tensor, tokens: Tensor) -> Potentials:
        """The potentials of `tokens [B, n]` under the grammars of the vectors `latent [B, Z]`."""
        parents, emitters = (
            self.embeddings[: self.nonterminals],
            self.embeddings[self.nonterminals :],
        )
        at_once = numbers_at_once(latent.device, _EMISSIONS_AT_ONCE)
        step = max(1, at_once // (len(emitters) * len(self.vocabulary)))
        terms = [
            self.emission_network(emitters, z).take_along_dim(ids.unsqueeze(1), -1).mT
            for z, ids in zip(latent.split(step), tokens.clamp_min(0).split(step), strict=True)
        ]
        return Potentials(
            without_unseen(torch.cat(terms), tokens),
            self.rule_network(parents, self.embeddings, latent),
            self.root_network(self.start, latent).squeeze(1),
        )

    def log_probability(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> Tensor:
        """The lower bound E_q log P(sentence | z) - KL(q ‖ prior), from one draw of z.

        Evaluation draws too, since at the mean this would be no bound. Its draw is fixed by the
        sentence, so a figure depends neither on the run nor on the rest of the batch.
        """
        q = self.encoder(tokens, lengths)
        noise = torch.randn_like(q.mean) if self.training else self._noise(tokens, lengths)
        terms, rules, root = self.given(q.mean + q.stddev * noise.to(q.mean), tokens)
        trees = chart.ParseDistribution(
            terms, rules, root, lengths, brackets=brackets, **constraints
        )
        return trees.log_partition - kl_divergence(q, Normal(0.0, 1.0)).sum(-1)

    def precomputed(self, *, best_trees: bool = False) -> Scorer:
        return self  # Sentences share no rules.

    def tabular(self) -> TabularGrammar:
        """The grammar at the prior's mean, z = 0, as are `probabilities`."""
        logger.info("A compound PCFG has rules for each latent vector. These are for the vector 0.")
        return super().tabular()

    def _noise(self, tokens: Tensor, lengths: Tensor) -> Tensor:
        rows = zip(tokens.tolist(), lengths.tolist(), strict=True)
        seeds = [zlib.crc32(repr(ids[:length]).encode()) for ids, length in rows]
        generators = map(torch.Generator().manual_seed, seeds)
        size = self.sizes["latent"]
        return torch.stack(
            [torch.randn(size, generator=g, dtype=torch.float32) for g in generators]
        )


class Encoder(nn.Module):
    """q(z | sentence), a diagonal Gaussian: a bidirectional LSTM, max-pooled over the tokens."""

    def __init__(self, terminals: int, width: int, latent: int) -> None:
        super().__init__()
        require_room(8 * width, 2 * width)
        self.words = embeddings(terminals, width)
        self.lstm = LSTM(width, width, batch_first=True, bidirectional=True)
        for weights in self.lstm.parameters():
            if weights.ndim > 1:
                nn.init.xavier_uniform_(weights)
        self.moments = linear(2 * width, 2 * latent)

    def forward(self, tokens: Tensor, lengths: Tensor) -> Normal:
        words = nn.functional.embedding(tokens.clamp_min(0), self.words)
        packed = nn.utils.rnn.pack_padded_sequence(
            words, lengths.cpu(), batch_first=True, enforce_sorted=False
        )
        states, _ = nn.utils.rnn.pad_packed_sequence(self.lstm(packed)[0], padding_value=-torch.inf)
        mean, log_variance = self.moments(states.amax(0)).to(words.dtype).chunk(2, -1)
        # Unchecked, so that a NaN reaches the training loop, which names the batch.
        return Normal(mean, (log_variance / 2).exp(), validate_args=False)
