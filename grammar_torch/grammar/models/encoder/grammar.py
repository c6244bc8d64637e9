"""`EncoderGrammar`: a span-based CRF parser over a pretrained encoder."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from grammar_torch.chart import TreeCRF, bracket_mask
from grammar_torch.chart.toolkit import EMPTY, constrained
from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.corpus import SentenceLike, as_sentences
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.vocabulary import OpenVocabulary
from grammar_torch.errors import ConfigError, GrammarError, ModelFileError, warn
from grammar_torch.grammar.batch import Brackets, PaddedBatch
from grammar_torch.grammar.codec import chains_in
from grammar_torch.grammar.demands import Demand
from grammar_torch.grammar.file_format.reading import (
    FORMAT_VERSION,
    VERSION_WITH_REVISION,
    VERSION_WITH_WORD_CLASSES,
)
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.models.encoder import likelihood
from grammar_torch.grammar.models.encoder.decoding import NAMELESS, SpanParser, tree_crf
from grammar_torch.grammar.models.encoder.frozen import FrozenEncoder, frozen_encoder
from grammar_torch.grammar.models.encoder.growth import (
    add_rare_outputs,
    blank_layer,
    select_outputs,
)
from grammar_torch.grammar.models.encoder.labels import TOP, Labels, are_rootless, collect_chains
from grammar_torch.grammar.models.encoder.network import Scores, SpanNetwork
from grammar_torch.grammar.models.encoder.pretrained import Encoder
from grammar_torch.grammar.models.encoder.reference import find_encoder, reference_to
from grammar_torch.grammar.models.encoder.spelling import tag_biases
from grammar_torch.grammar.models.growth import Added
from grammar_torch.grammar.models.neural.base import checked_size
from grammar_torch.grammar.models.neural.layers import normalised
from grammar_torch.grammar.overrides import accepted, is_overridden, pinned, pinning
from grammar_torch.grammar.parsing.scoring import log_ratio
from grammar_torch.grammar.scorer import split_keywords

DEFAULT_ENCODER = "FacebookAI/roberta-base"


@register_grammar
class EncoderGrammar(Grammar):
    """A `TreeCRF` whose span scores come from a Hugging Face encoder. Its vocabulary is open.

    It models P(tree | sentence), and learns from full trees, partial brackets or chunks, with or
    without labels. `for_corpus` collects the labels and tags from the training sentences.

    A word's vector is the encoder's states at its last subword piece. The encoder reads treebank
    spellings, such as `-LRB-` and `do n't`, as ordinary text, and the tree keeps the input's
    spelling. Tags are predicted from the same BiLSTM as spans, and their loss is part of the
    reported loss. It trains with the conditional objective.

    The default decoder gives the tree with the fewest expected wrong and missing brackets. After
    training on chunks alone, the root is `TOP`. After training without tags, each tag is `X`. If
    there were no labels either, the input's own tags are kept.

    Args:
        encoder: A Hugging Face `NAME` or `NAME@REVISION`, or a folder.
        labels: The unary chains that can label a span, each listed from the top down. Without any,
            the trees are binary and unlabelled. `labels: []` in `sizes` ignores a corpus's labels.
        tags: The part-of-speech tags to predict.
        rootless: The training data has no root labels, as with chunks. The label `TOP` is then
            allowed only on the whole sentence.
        layers: The encoder's layers to read. Higher layers are not run. The default is four from
            the middle, which are 4, 6, 8 and 10 of twelve.
        fine_tune: Train the encoder too, and store it in the grammar's file.
        hidden: The hidden size of the span classifier, and of each direction of the BiLSTM.
        depth: The number of BiLSTM layers, which may be 0.
        dropout: The dropout probability in the span network.
        reads_punctuation: Let the encoder read the punctuation that `drop_punctuation` hides from
            the chart.
    """

    kind = "encoder"
    only_parses = True
    vocabulary: OpenVocabulary
    _required_settings: ClassVar[dict[str, tuple[Any, str]]] = {
        "terminals": (
            "words",
            "An encoder grammar reads words, and predicts tags. Drop terminals.",
        ),
        "bracket_penalty": (
            None,
            "An encoder grammar takes no soft brackets. Drop bracket_penalty.",
        ),
        "label_symbols": ({}, "An encoder grammar learns its own labels. Drop label_symbols."),
    }
    # A small treebank would give too few updates without `min_batches`.
    _default_settings: ClassVar[dict[str, Any]] = {
        "terminals": "words",
        "objective": "conditional",
        "min_batches": 30,
    }
    _reads_annotation = True
    _collates_originals = False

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
        reads_punctuation: bool = False,
    ) -> None:
        sizes = {"hidden": checked_size("hidden", hidden), "depth": depth}
        if depth != 0 or depth is False:
            checked_size("depth", depth)
        if not (isinstance(dropout, int | float) and 0 <= dropout < 1):
            raise GrammarError(f"dropout is {dropout!r}. Give a share from 0 to below 1.")
        if not isinstance(reads_punctuation, bool):
            raise GrammarError(f"reads_punctuation is {reads_punctuation!r}. Give true or false.")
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
        self._collates_originals = reads_punctuation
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
    def for_corpus(cls, sentences: Iterable[SentenceLike], **options: Any) -> Self:
        """Return an untrained grammar with the labels and tags that occur in `sentences`.

        `options` go to the constructor, and override what was collected.
        """
        sentences = as_sentences(sentences)
        tags = sorted({tag for sentence in sentences for tag in sentence.tags or ()})
        found = {"labels": collect_chains(sentences), "rootless": are_rootless(sentences)}
        arguments: dict[str, Any] = {**found, "tags": tags, **options}
        return cls(**arguments)

    def grow(self, vocabulary: Vocabulary, sentences: Sequence[Sentence]) -> Added:
        """Add an output for each new unary chain and tag. `vocabulary` is open, and stays."""
        old, network = self.labels.chains, self.network
        (self._add_labels if self.labels.names else self._take_first_labels)(sentences)
        if self.labels.names:
            self.symbols = tuple("+".join(chain) for chain in self.labels.chains)
        tags = sorted({tag for each in sentences for tag in each.tags or ()} - {*self.tags})
        if tags and network.tag:
            add_rare_outputs(network.tag, len(tags), range(len(self.tags)))
        elif tags:
            network.tag = blank_layer(network.label, len(network.edge), len(tags))
        self.tags += tuple(tags)
        self.is_induced = self.is_induced and not (self.labels.names or self.tags)
        labels = ["+".join(chain) for chain in self.labels.chains if chain not in old]
        return {"label": labels, "tag": tags}

    def _take_first_labels(self, sentences: Sequence[Sentence]) -> None:
        """Give every label the unlabelled score, so that binary trees keep their probabilities."""
        if chains := collect_chains(sentences):
            select_outputs(self.network.label, [0] * (1 + len(chains)))
            self.network.label.bias.data[EMPTY + 1 :] -= math.log(len(chains))
            self.labels, self.rootless = Labels(chains), are_rootless(sentences)
            if self.labeller or self.prior:
                warn("init now learns labels of its own, so it drops its labeller and its prior.")
            self.labeller = self.prior = None

    def _add_labels(self, sentences: Sequence[Sentence]) -> None:
        chains, found = self.labels.chains, chains_in(sentences)
        if new := sorted(found - {*chains}):
            rows = range(EMPTY + 1, len(chains))
            peers = [at for at in rows if not (self.rootless and chains[at] == TOP)]
            add_rare_outputs(self.network.label, len(new), peers or rows)
            chains = [*chains, *new]
        if self.rootless and not are_rootless(sentences):  # Real roots replace the stand-in.
            kept = [at for at, chain in enumerate(chains) if chain != TOP or TOP in found]
            select_outputs(self.network.label, kept)
            chains, self.rootless = [chains[at] for at in kept], False
        self.labels = Labels(chains[1:])

    def collate(self, sentences: Sequence[Sentence]) -> dict[str, Any]:
        """Return the sentences' `words`, which the encoder reads.

        Under `reads_punctuation`, `kept` has the positions of those that the chart sees.
        """
        inputs: dict[str, Any] = {"words": [sentence.words for sentence in sentences]}
        if self._collates_originals:
            inputs = {"words": [self.preprocessing.normalise(words) for words in inputs["words"]]}
            return inputs | {"kept": [self.preprocessing.kept(each) for each in sentences]}
        if accepted(self.forward, inputs) and not is_overridden(self, "distribution"):
            return inputs
        for sentence in sentences:  # An override that takes only ids will have them decoded.
            self.vocabulary.encode(sentence.words)
        return {}

    def forward(  # type: ignore[override]
        self,
        tokens: Tensor,
        lengths: Tensor,
        words: Sequence[Sequence[str]] | None = None,
        kept: Sequence[Sequence[int]] | None = None,
    ) -> Scores:
        """Compute the span and tag scores of `tokens [B, n]` and `lengths [B]`.

        Without `words`, the tokens must come from `encode`, which remembers their spellings.
        """
        if words is None:
            rows = zip(tokens.tolist(), lengths.tolist(), strict=True)
            words = [self.vocabulary.decode(ids[:length]) for ids, length in rows]
        return self._scores(words, lengths, kept)

    def distribution(
        self, tokens: Tensor, lengths: Tensor, brackets: Brackets = None, **constraints: Any
    ) -> TreeCRF:
        inputs, constraints = split_keywords(constraints)
        scores = pinned(self, "scores") or self(tokens, lengths, **inputs)
        return tree_crf(scores, lengths, self.labels, brackets, **constraints)

    def log_likelihoods(self, examples: Sequence[EncodedSentence]) -> Tensor:
        """Return `[B]`: log P(the annotated brackets, labels and tags | words) for each example."""
        return self._of_annotation(self._batch(examples))

    def precomputed(self, *, best_trees: bool = False) -> SpanParser:
        return SpanParser(self, self._final_scores, self.labels, self.tags)

    def _symbols_meeting(self, demand: Demand) -> Sequence[bool]:
        if not self.labels.names:
            return super()._symbols_meeting(demand)
        return self.labels.meeting(demand)

    @property
    def _symbols_in_training(self) -> int:
        return 1  # The labels are summed out before the chart.

    def _annotation_log_likelihoods(self, batch: PaddedBatch) -> Tensor:
        if not is_overridden(self, "log_likelihoods"):
            return self._of_annotation(batch)
        total = self.log_likelihoods(batch.items)
        if batch.span_scores is None:
            return total
        return self._with_teacher(total, self._kept_scores(batch), batch)

    def _of_annotation(self, batch: PaddedBatch) -> Tensor:
        scores = self._kept_scores(batch)
        total = likelihood.of_brackets(scores, batch.lengths, batch.items, self.labels)
        if self.tags:
            tag_ids = {tag: number for number, tag in enumerate(self.tags)}
            total = total + likelihood.of_tags(scores, batch.items, tag_ids)
        return total if batch.span_scores is None else self._with_teacher(total, scores, batch)

    def _with_teacher(self, total: Tensor, scores: Scores, batch: PaddedBatch) -> Tensor:
        """Add to `total [B]` the log of E[exp(teacher's score)], over the trees that fit."""
        trees = tree_crf(scores, batch.lengths, self.labels, batch.brackets)
        taught = constrained(trees, span_scores=batch.span_scores)
        return log_ratio(total + taught.log_partition, trees.log_partition)

    def _kept_scores(self, batch: PaddedBatch) -> Scores:
        """Score sentences that training or validation will meet again, and so caches for good."""
        with batch.supplying_inputs(), pinning(self, keeps_states=True):
            return self._final_scores(batch.tokens, batch.lengths)

    def _final_scores(self, tokens: Tensor, lengths: Tensor) -> Scores:
        """Return the scores of `forward`, as an overridden `distribution` changes them."""
        scores: Scores = self(tokens, lengths)
        if not is_overridden(self, "distribution"):
            return scores
        with pinning(self, scores=scores):
            trees = self._call("distribution", tokens, lengths, None)
        assert trees.span_scores is not None
        chart = trees.span_scores.where(trees.allowed[..., None], -torch.inf)
        is_span = bracket_mask([()] * len(tokens), lengths, tokens.shape[1])
        return scores._replace(spans=chart[is_span])

    def _pretrained_parameters(self) -> list[nn.Parameter]:
        return [*self.encoder.parameters()] if isinstance(self.encoder, Encoder) else []

    @property
    def _format_version(self) -> int:
        if self._collates_originals:
            return VERSION_WITH_WORD_CLASSES
        return FORMAT_VERSION if isinstance(self.encoder, Encoder) else VERSION_WITH_REVISION

    def settings(self) -> dict[str, Any]:
        encoder = self.encoder
        stored = encoder.describe() if isinstance(encoder, Encoder) else reference_to(encoder)
        names = {"labels": self.labels.chains[1:], "tags": self.tags, "rootless": self.rootless}
        reading = {"reads_punctuation": True} if self._collates_originals else {}
        return {"encoder": stored, "layers": encoder.layers, **names, **self.sizes, **reading}

    @classmethod
    def from_settings(
        cls, vocabulary: Vocabulary, settings: Mapping[str, Any], state: Mapping[str, Tensor]
    ) -> Self:
        options = dict(settings)
        stored = options.pop("encoder")
        if "name" in stored:
            return cls(find_encoder(stored, options["layers"]), **options)
        try:
            return cls(Encoder.from_description(stored, options["layers"]), **options)
        except ConfigError as error:
            raise ModelFileError(str(error)) from error

    def _scores(
        self,
        sentences: Sequence[Sequence[str]],
        lengths: Tensor,
        kept: Sequence[Sequence[int]] | None,
    ) -> Scores:
        keep = self.training or bool(pinned(self, "keeps_states"))
        if isinstance(self.encoder, Encoder):
            states = self.encoder([self.encoder.cutter.windows(words) for words in sentences])
        else:
            states = self.encoder.states(sentences, self.device, keep)
        if kept is not None:
            states = [each[list(at)] for each, at in zip(states, kept, strict=True)]
            sentences = [[words[i] for i in at] for words, at in zip(sentences, kept, strict=True)]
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
