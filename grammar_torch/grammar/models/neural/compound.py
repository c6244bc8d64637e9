"""The compound PCFG (Kim, Dyer and Rush 2019): a latent vector gives each sentence its rules."""

import logging
import zlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal, kl_divergence

from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.errors import GrammarError
from grammar_torch.grammar import penalties
from grammar_torch.grammar.batch import Brackets
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.base import TabularGrammar
from grammar_torch.grammar.models.growth import Added, stand_ins, with_copies
from grammar_torch.grammar.models.neural.base import NeuralGrammar
from grammar_torch.grammar.models.neural.layers import LSTM, check_memory, embeddings, linear
from grammar_torch.grammar.models.neural.rule_networks import PairNetwork
from grammar_torch.grammar.outputs import Potentials, mask_unseen
from grammar_torch.grammar.overrides import is_overridden, pinned, pinning
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.runtime.limits import numbers_at_once

logger = logging.getLogger(__name__)

#: Each sentence has its own emission table, so a CPU computes them in chunks of this many elements.
_EMISSIONS_AT_ONCE = 2**20


@register_grammar
class CompoundPCFG(NeuralGrammar):
    """A neural PCFG conditioned on a latent vector z ~ N(0, I) (Kim, Dyer and Rush 2019).

    z is concatenated to every symbol's embedding. An inference network gives the variational
    posterior q(z | sentence). Training samples z from q, and parsing uses the mean of q.

    Args:
        vocabulary: The terminals.
        nonterminals: The number of symbols with binary rules.
        preterminals: The number of symbols that emit terminals. The default is 2 × `nonterminals`.
        embedding: The size of a symbol's embedding.
        latent: The size Z of z.
        encoder: The size of the inference network's word embeddings, and of each LSTM direction.
        preprocessing: How a sentence is turned into terminals.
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
        scores_text = pinned(self, "scores_text")
        latent = q.rsample() if self.training else q.mean
        if scores_text and not self.training:
            latent = latent + q.stddev * self._fixed_noise(tokens, lengths).to(latent)
        potentials = self.given(latent, tokens)
        if scores_text or (self.is_language_model and penalties.is_collecting()):
            kl = kl_divergence(q, Normal(0.0, 1.0)).sum(-1)
            penalties.note(f"latent {id(self)}", kl, potentials, self)
        return potentials

    def given(self, latent: Tensor, tokens: Tensor) -> Potentials:
        """Compute the potentials of `tokens [B, n]`, given each sentence's z in `latent [B, Z]`."""
        parents = self.embeddings[: self.nonterminals]
        preterminals = self.embeddings[self.nonterminals :]
        budget = numbers_at_once(latent.device, _EMISSIONS_AT_ONCE)
        chunk = max(1, budget // (len(preterminals) * len(self.vocabulary)))
        terms = [
            self.emission_network(preterminals, z).take_along_dim(ids.unsqueeze(1), -1).mT
            for z, ids in zip(latent.split(chunk), tokens.clamp_min(0).split(chunk), strict=True)
        ]
        return Potentials(
            mask_unseen(torch.cat(terms), tokens),
            self.rule_network(parents, self.embeddings, latent),
            self.root_network(self.start, latent).squeeze(1),
        )

    def log_probability(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> Tensor:
        """Estimate the ELBO `[B]`, E_q[log P(sentence | z)] - KL(q ‖ N(0, I)), from one sample.

        The arguments are as in `distribution`. Evaluation mode samples z too, because the value at
        the mean of q is not a lower bound. There the sentence seeds the sample, so the result
        depends on neither the run nor the rest of the batch.
        """
        with pinning(self, scores_text=True):
            return super().log_probability(tokens, lengths, brackets, **constraints)

    def precomputed(self, *, best_trees: bool = False) -> Scorer:
        return self  # The rules depend on the sentence, so there is nothing to cache.

    def tabular(self) -> TabularGrammar:
        """Return the rules at the prior's mean, z = 0, which `probabilities` also uses."""
        if is_overridden(self, "given"):
            raise GrammarError(f"{type(self).__name__} overrides given, so it has no one table.")
        logger.info("A compound PCFG has rules for each latent vector. These are for the vector 0.")
        return super().tabular()

    def grow(self, vocabulary: Vocabulary, sentences: Sequence[Sentence]) -> Added:
        self.encoder.words = with_copies(self.encoder.words, stand_ins(self.vocabulary, vocabulary))
        return super().grow(vocabulary, sentences)

    def _fixed_noise(self, tokens: Tensor, lengths: Tensor) -> Tensor:
        """Draw standard normal noise `[B, Z]`, seeding each row by a hash of its sentence."""
        rows = zip(tokens.tolist(), lengths.tolist(), strict=True)
        seeds = [zlib.crc32(repr(ids[:length]).encode()) for ids, length in rows]
        generators = map(torch.Generator().manual_seed, seeds)
        size = self.sizes["latent"]
        return torch.stack(
            [torch.randn(size, generator=g, dtype=torch.float32) for g in generators]
        )


class Encoder(nn.Module):
    """The inference network: a BiLSTM, max-pooled over the tokens, that gives q(z | sentence)."""

    def __init__(self, terminals: int, width: int, latent: int) -> None:
        super().__init__()
        check_memory(8 * width, 2 * width)
        self.words = embeddings(terminals, width)
        self.lstm = LSTM(width, width, batch_first=True, bidirectional=True)
        for weights in self.lstm.parameters():
            if weights.ndim > 1:
                nn.init.xavier_uniform_(weights)
        self.moments = linear(2 * width, 2 * latent)

    def forward(self, tokens: Tensor, lengths: Tensor) -> Normal:
        """Return q for `tokens [B, n]` and `lengths [B]`, as a diagonal Gaussian `[B, Z]`."""
        words = nn.functional.embedding(tokens.clamp_min(0), self.words)
        packed = nn.utils.rnn.pack_padded_sequence(
            words, lengths.cpu(), batch_first=True, enforce_sorted=False
        )
        states, _ = nn.utils.rnn.pad_packed_sequence(self.lstm(packed)[0], padding_value=-torch.inf)
        mean, log_variance = self.moments(states.amax(0)).to(words.dtype).chunk(2, -1)
        # Skip validation, so that a NaN reaches the training loop, whose error names the batch.
        return Normal(mean, (log_variance / 2).exp(), validate_args=False)
