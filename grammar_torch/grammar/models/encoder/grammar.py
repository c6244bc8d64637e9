"""`EncoderGrammar`: a span-based CRF parser over a pretrained encoder."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from grammar_torch.chart import TreeCRF
from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.vocabulary import OpenVocabulary
from grammar_torch.errors import ConfigError, GrammarError, ModelFileError
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.encoder import likelihood
from grammar_torch.grammar.models.encoder.decoding import NAMELESS, SpanParser, tree_crf
from grammar_torch.grammar.models.encoder.frozen import FrozenEncoder, frozen_encoder
from grammar_torch.grammar.models.encoder.labels import (
    EMPTY,
    TOP,
    Labels,
    are_rootless,
    collect_chains,
)
from grammar_torch.grammar.models.encoder.network import Scores, SpanNetwork
from grammar_torch.grammar.models.encoder.pretrained import Encoder
from grammar_torch.grammar.models.encoder.spelling import tag_biases
from grammar_torch.grammar.models.neural.base import checked_size
from grammar_torch.grammar.models.neural.layers import normalised
from grammar_torch.grammar.scorer import Brackets

DEFAULT_ENCODER = "FacebookAI/roberta-base"
#: This environment variable overrides the name or folder of a saved grammar's frozen encoder.
MOVED_ENCODER = "GRAMMAR_TORCH_ENCODER"


@register_grammar
class EncoderGrammar(Grammar):
    """A `TreeCRF` whose span scores come from a Hugging Face encoder. Its vocabulary is open.

    It models P(tree | sentence), and learns from full trees, partial brackets or chunks, with or
    without labels. `for_corpus` collects the labels and tags from the training sentences.

    Args:
        encoder: A Hugging Face name, or a folder.
        labels: The unary chains that can label a span, each listed from the top down. Without any,
            the trees are binary and unlabelled.
        tags: The part-of-speech tags to predict.
        rootless: The training data has no root labels, as with chunks. The label `TOP` is then
            allowed only on the whole sentence.
        layers: The encoder's layers to read. The default is four from the middle.
        fine_tune: Train the encoder too, and store it in the grammar's file.
        hidden: The hidden size of the span classifier, and of each direction of the BiLSTM.
        depth: The number of BiLSTM layers.
        dropout: The dropout probability in the span network.
    """

    kind = "encoder"
    only_parses = True
    vocabulary: OpenVocabulary

    def __init__(
        self,
        encoder: str | os.PathLike[str] | Encoder = DEFAULT_ENCODER,
        labels: Sequence[Sequence[str]] = (),
        tags: Sequence[str] = (),
        *,
        rootless: bool = False,
        layers: Sequence[int] | None = None,
        fine_tune: bool = False,
        hidden: int = 200,
        depth: int = 2,
        dropout: float = 0.2,
    ) -> None:
        sizes = {"hidden": checked_size("hidden", hidden), "depth": checked_size("depth", depth)}
        if not (isinstance(dropout, int | float) and 0 <= dropout < 1):
            raise GrammarError(f"dropout is {dropout!r}. Give a share from 0 to below 1.")
        if isinstance(tags, str) or not all(isinstance(tag, str) for tag in tags):
            raise ValueError("tags is not a list of names")
        self.labels, self.tags = Labels(labels), tuple(tags)
        self.rootless = rootless and TOP in self.labels.chains
        symbols = ["+".join(chain) for chain in self.labels.chains] if labels else [NAMELESS]
        super().__init__(
            OpenVocabulary(), symbols, preprocessing=Preprocessing("words"), decoder="mbr"
        )
        self.is_language_model, self.is_induced = False, not (labels or tags)
        self.sizes: dict[str, Any] = sizes | {"dropout": dropout}
        self.encoder: Encoder | FrozenEncoder
        if isinstance(encoder, Encoder):
            self.encoder = encoder
        else:
            name = str(Path(encoder).absolute() if Path(encoder).is_dir() else encoder)
            # Loading draws random numbers, but reusing a loaded encoder does not. Fork the RNG,
            # so that a seed gives the same span network either way.
            with torch.random.fork_rng(devices=[]):
                self.encoder = (Encoder.fetch if fine_tune else frozen_encoder)(name, layers)
        self.network = SpanNetwork(self.encoder.width, len(symbols), len(tags), **self.sizes)

    @classmethod
    def for_corpus(cls, sentences: Sequence[Sentence], **options: Any) -> Self:
        """Return an untrained grammar with the labels and tags that occur in `sentences`.

        `options` go to the constructor, and override what was collected.
        """
        tags = sorted({tag for sentence in sentences for tag in sentence.tags or ()})
        found = {"labels": collect_chains(sentences), "rootless": are_rootless(sentences)}
        arguments: dict[str, Any] = {**found, "tags": tags, **options}
        return cls(**arguments)

    def forward(self, tokens: Tensor, lengths: Tensor) -> Scores:  # type: ignore[override]
        """Compute the span and tag scores of `tokens [B, n]` and `lengths [B]`, from `encode`."""
        return self._scores(tokens, lengths, keep=self.training)

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> TreeCRF:
        return tree_crf(self(tokens, lengths), lengths, self.labels, brackets, **constraints)

    def log_likelihoods(self, examples: Sequence[EncodedSentence]) -> Tensor:
        """Return `[B]`: log P(the annotated brackets, labels and tags | words) for each example."""
        tokens, lengths = self.pad([example.token_ids for example in examples])
        scores = self._scores(tokens, lengths, keep=True)
        total = likelihood.of_brackets(scores, lengths, examples, self.labels)
        if self.tags:
            tag_ids = {tag: number for number, tag in enumerate(self.tags)}
            total = total + likelihood.of_tags(scores, examples, tag_ids)
        return total

    def precomputed(self, *, best_trees: bool = False) -> SpanParser:
        return SpanParser(self, self, self.labels, self.tags)

    def settings(self) -> dict[str, Any]:
        encoder = self.encoder
        if isinstance(encoder, Encoder):
            stored = encoder.describe()
        else:
            stored = {"name": encoder.name, "fingerprint": encoder.fingerprint}
        names = {"labels": self.labels.chains[1:], "tags": self.tags, "rootless": self.rootless}
        return {"encoder": stored, "layers": encoder.layers, **names, **self.sizes}

    @classmethod
    def from_settings(
        cls, vocabulary: Vocabulary, settings: Mapping[str, Any], state: Mapping[str, Tensor]
    ) -> Self:
        options = dict(settings)
        stored = options.pop("encoder")
        try:
            if "name" not in stored:
                return cls(Encoder.from_description(stored, options["layers"]), **options)
            name = os.environ.get(MOVED_ENCODER) or stored["name"]
            grammar = cls(name, **options)
        except ConfigError as error:
            moved = f" If it has moved, set {MOVED_ENCODER} to its folder." * ("name" in stored)
            raise ModelFileError(f"{error}{moved}") from error
        if grammar.encoder.fingerprint != stored["fingerprint"]:
            raise ModelFileError(
                f"the encoder {name!r} has other weights or pieces than the {stored['name']!r} "
                f"that this grammar was trained on. Set {MOVED_ENCODER} to a folder that holds "
                "that one, or train again."
            )
        return grammar

    def _scores(self, tokens: Tensor, lengths: Tensor, keep: bool) -> Scores:
        """Score a batch. `keep` stops a frozen encoder's cache from evicting these sentences."""
        rows = zip(tokens.tolist(), lengths.tolist(), strict=True)
        sentences = [self.vocabulary.decode(ids[:length]) for ids, length in rows]
        if isinstance(self.encoder, Encoder):
            states = self.encoder([self.encoder.cutter.windows(words) for words in sentences])
        else:
            states = self.encoder.states(sentences, self.device, keep)
        padded = pad_sequence(states, batch_first=True).to(self.network.edge)
        scores: Scores = self.network(padded, lengths)
        if self.labels.names:  # The root span must be a phrase.
            roots = scores.root_rows(lengths)
            scores.spans[roots, EMPTY] = -torch.inf
            if self.rootless:
                is_inner = roots.new_ones(len(scores.spans)).index_fill(0, roots, 0).bool()
                scores.spans[is_inner, self.labels.chains.index(TOP)] = -torch.inf
        biases = [
            scores.tags.new_tensor([tag_biases(word, self.tags) for word in words])
            for words in sentences
        ]
        tags = scores.tags + pad_sequence(biases, batch_first=True)
        return scores._replace(tags=normalised(tags, -1) if self.tags else tags)
