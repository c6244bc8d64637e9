"""The LightningDataModule, which encodes corpora and batches them for each Trainer phase."""

import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from pytorch_lightning import LightningDataModule

from grammar_torch.corpus import Corpus, Preprocessing, Sentence, Vocabulary, read_corpus
from grammar_torch.corpus.annotation import full_trees
from grammar_torch.corpus.corpus import as_corpus
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.transforms.substitution import substituted
from grammar_torch.errors import ConfigError, CorpusError
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar import Grammar
from grammar_torch.runtime.gc_pause import collector_paused
from grammar_torch.training.data.loader import Loader, Order
from grammar_torch.training.data.selection import (
    build_vocabulary,
    room_for_valid,
    sample_for_report,
    select,
    with_trees_repeated,
    within_limits,
)
from grammar_torch.training.data.self_training import parsed
from grammar_torch.training.data.teaching import Teacher, with_teacher_scores
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.settings import Stage
from grammar_torch.training.unified import RefusesUnifiedTrainer

SCORING_BATCH_TOKENS = 50_000

Sentences = Iterable[Sentence] | PathLike


class CorpusDataModule(LightningDataModule, RefusesUnifiedTrainer):
    """A LightningDataModule over corpora or their files, for all four phases of a Trainer.

    A phase without a corpus falls back on the previous phase's, except that `fit` validates only if
    `valid` is given.

    Args:
        train: The training sentences, or their path. `valid`, `test` and `predict` take the same.
        vocabulary: By default, the training terminals without the words that occur only once.
        preprocessing: By default, the corpus's terminals are used unchanged.
        teachers: Grammars, priors or corpora of trees. Their mean span marginals become soft
            brackets on the training sentences.
        seed: Seeds the order of batches.
        corpus_seed: Seeds `sample`, `drop_brackets` and `displace_brackets`.
        settings: The fields of `Stage` that `settings_used` lists. Without a batch size, the module
            being trained supplies its default.
    """

    settings_used = (
        *("min_length", "max_length", "sample", "min_trees"),
        *("brackets", "drop_brackets", "displace_brackets", "bracket_penalty", "annotation"),
        "focus",
        *("batch_tokens", "batch_size", "min_batches", "curriculum_start", "curriculum_step"),
    )

    def __init__(
        self,
        train: Sentences,
        valid: Sentences | None = None,
        test: Sentences | None = None,
        predict: Sentences | None = None,
        *,
        vocabulary: Vocabulary | None = None,
        preprocessing: Preprocessing | None = None,
        teachers: Sequence[Teacher] = (),
        seed: int = 0,
        corpus_seed: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        refuse_unknown(settings, self.settings_used)
        self.stage, self.seed = Stage(**settings), seed
        train = _as_corpus(train)
        held_out = [None if each is None else _as_corpus(each) for each in (valid, test, predict)]
        self.corpora = (train, *held_out)
        self.preprocessing = preprocessing or Preprocessing(train.terminals)
        chosen = list(select(train, self.preprocessing, self.stage, corpus_seed).values())
        self.vocabulary = vocabulary or build_vocabulary(chosen, self.preprocessing)
        self.examples = self._encode(chosen, noise_seed=corpus_seed)
        self.n_chosen, self.n_made = len(chosen), 0
        if self.stage.min_trees:
            trees = [each.original for each in self.examples if each.is_full_tree]
            made = substituted(trees, self.stage.min_trees - len(trees), corpus_seed)
            made = within_limits(made, self.preprocessing, self.stage)
            self.examples += self._encode(made, noise_seed=corpus_seed) if made else []
            self.n_made = len(made)
        if not isinstance(teachers, Iterable):
            raise ConfigError("teachers is a list. Put a single teacher in one too.")
        if teachers and self.stage.focus:
            self.examples = with_teacher_scores(self.examples, teachers, self.stage.focus)
        for corpus in filter(None, self.corpora[1:]):
            self._check_terminals(corpus)
        self._train_loaders: dict[tuple[Order, int | None], Loader] = {}

    def train_dataloader(self) -> Loader:
        return self.loader_for(self.trainer.lightning_module if self.trainer else None)

    def loader_for(self, module: Any) -> Loader:
        """Return the training loader for `module`, which supplies its order and default batch size.

        Loaders are cached, so that all restarts share the batches and their chart schedules.
        """
        stage = self.stage
        order: Order = "length" if stage.curriculum_start else getattr(module, "order", "length")
        tokens = stage.batch_tokens
        if not (tokens or stage.batch_size) and hasattr(module, "stage"):
            tokens = module.stage.batch_tokens
        if (order, tokens) not in self._train_loaders:
            # EM would count each copy, and a gradient only meets it more often.
            repeats_trees = getattr(module, "method", None) == "gradient" and getattr(
                module.grammar, "_reads_annotation", False
            )
            self._train_loaders[order, tokens] = Loader(
                with_trees_repeated(self.examples) if repeats_trees else self.examples,
                order,
                batch_tokens=tokens,
                batch_size=stage.batch_size,
                min_batches=stage.min_batches or 1,
                penalty=stage.bracket_penalty,
                seed=self.seed,
                length_limit=self._length_limit if stage.curriculum_start else None,
            )
        loader = self._train_loaders[order, tokens]
        loader.position = getattr(module, "position", None)
        return loader

    def val_dataloader(self) -> Any:
        if self.corpora[1] is None and self.trainer and self.trainer.state.fn == "fit":
            return iter(())  # Lightning warns about an empty list.
        return self._scoring_loader(self._held_out(1))

    def test_dataloader(self) -> Loader:
        return self._scoring_loader(self._held_out(2))

    def predict_dataloader(self) -> Loader:
        return Loader(self._held_out(3), "input", batch_tokens=SCORING_BATCH_TOKENS)

    def _length_limit(self, iteration: int) -> int:
        """Return the curriculum's maximum sentence length at `iteration`, counted from 0."""
        return (self.stage.curriculum_start or 0) + iteration * self.stage.curriculum_step

    def _held_out(self, phase: int) -> list[EncodedSentence]:
        """Encode the corpus of `phase` (1 valid, 2 test, 3 predict), or the nearest earlier one."""
        corpus = next((each for each in self.corpora[phase:0:-1] if each is not None), None)
        return self.examples if corpus is None else self._encode(corpus)

    def _check_terminals(self, corpus: Corpus) -> None:
        """Reject an untagged corpus for a grammar over tags, unless its tokens are mostly tags."""
        if self.preprocessing.terminals == "tags" and corpus[0].tags is None:
            tokens = {token for sentence in corpus for token in sentence.words}
            if sum(token in self.vocabulary for token in tokens) < len(tokens) / 2:
                raise CorpusError(
                    f"{corpus[0].source or 'The held-out corpus'} has no tags, but the grammar "
                    "learns from tags. Give tagged sentences, or train with terminals=words."
                )

    def _scoring_loader(self, examples: Sequence[EncodedSentence]) -> Loader:
        return Loader(
            [each for each in examples if len(each.token_ids) >= self.preprocessing._shortest],
            "length",
            batch_tokens=SCORING_BATCH_TOKENS,
            penalty=self.stage.bracket_penalty,
        )

    @collector_paused()
    def _encode(
        self, sentences: Sequence[Sentence], noise_seed: int | None = None
    ) -> list[EncodedSentence]:
        """Preprocess and encode `sentences`. Bracket noise is added only with a `noise_seed`."""
        stage = self.stage
        seen = Corpus(map(self.preprocessing.apply, sentences), "words").with_brackets(
            stage.brackets
        )
        annotation = stage.annotation
        if noise_seed is not None and stage.drop_brackets:
            annotation = "partial" if annotation == "auto" else annotation
            seen = seen.drop_brackets(stage.drop_brackets, noise_seed)
        if noise_seed is not None and stage.displace_brackets:
            seen = seen.displace_brackets(stage.displace_brackets, noise_seed)
            if stage.bracket_penalty is None:
                seen = seen.without_crossing(noise_seed)
        encode, are_full = self.vocabulary._ids_of, full_trees(list(seen), annotation)
        return [
            EncodedSentence(original, sentence, encode(sentence.words), self.preprocessing, is_full)
            for original, sentence, is_full in zip(sentences, seen, are_full, strict=True)
        ]

    def __repr__(self) -> str:
        return f"<CorpusDataModule of {len(self.examples):,} training sentences>"

    __str__ = __repr__  # Lightning's __str__ fails on a loader that is not a DataLoader.


class ReportingDataModule(CorpusDataModule):
    """The data module of a `Run`, which validates on samples to bound the cost of a report.

    Args:
        report_spans: The maximum number of spans in each sample.
        with_text: Whether to add a sample of the training sentences, on which H(W) is measured.
    """

    def __init__(self, *corpora: Any, report_spans: int, with_text: bool, **options: Any) -> None:
        super().__init__(*corpora, **options)
        self.report_spans, self.with_text, self.n_parsed = report_spans, with_text, 0

    def add_parses(self, grammar: Grammar, text: Sequence[Sentence]) -> None:
        """Train on the grammar's trees of `text` too. They are full trees if any example is."""
        trees = parsed(grammar, text, any(example.is_full_tree for example in self.examples))
        self.examples += self._encode(trees)
        self.n_parsed += len(trees)

    def val_dataloader(self) -> Loader:
        return self._report_loader

    @cached_property
    def _report_loader(self) -> Loader:
        spans, text = self.report_spans, self.examples if self.with_text else []
        text = sample_for_report(text, spans, "the fit with brackets ignored is measured")
        valid = [] if self.corpora[1] is None else self._held_out(1)
        room = room_for_valid(spans, self.preprocessing)
        loader = self._scoring_loader(sample_for_report(valid, room, "held-out text is scored"))
        for batch in self._scoring_loader(text).batches:
            batch.is_training_text = True
            loader.batches.append(batch)
        return loader


def _as_corpus(source: Sentences) -> Corpus:
    return read_corpus(source) if isinstance(source, str | os.PathLike) else as_corpus(source)
