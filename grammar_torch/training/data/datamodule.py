"""The LightningDataModule: from corpora to the batches of each phase."""

import os
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

from pytorch_lightning import LightningDataModule

from grammar_torch.corpus import Corpus, Preprocessing, Sentence, Vocabulary, read_corpus
from grammar_torch.corpus.annotation import full_trees
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import ConfigError, CorpusError
from grammar_torch.files.storage import PathLike
from grammar_torch.runtime.gc_pause import collector_paused
from grammar_torch.training.data.loader import Loader, Order
from grammar_torch.training.data.selection import build_vocabulary, sample_for_report, select
from grammar_torch.training.data.teaching import Teacher, with_teacher_scores
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.settings import Stage

SCORING_BATCH_TOKENS = 50_000

Sentences = Iterable[Sentence] | PathLike


class CorpusDataModule(LightningDataModule):
    """Corpora, or their files, for `fit`, `validate`, `test` and `predict`.

    A phase without a corpus of its own uses the one before it, but `fit` validates only if `valid`
    is given. `settings` are those of `settings_used`, as `Stage` describes them; without a batch
    size, the module being trained chooses one.

    Args:
        vocabulary: By default the training terminals, less the words that are seen only once.
        preprocessing: By default the corpus's terminals as they are.
        teachers: Grammars, priors or corpora of trees, towards whose mean span marginals to train.
        seed: Of the order of batches.
        corpus_seed: Of `sample`, `drop_brackets` and `displace_brackets`.
    """

    settings_used = (
        *("min_length", "max_length", "sample"),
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
        """The training batches, cut as suits `module`. All restarts share them and their plans."""
        stage = self.stage
        order: Order = "length" if stage.curriculum_start else getattr(module, "order", "length")
        tokens = stage.batch_tokens
        if not (tokens or stage.batch_size) and hasattr(module, "stage"):
            tokens = module.stage.batch_tokens
        if (order, tokens) not in self._train_loaders:
            self._train_loaders[order, tokens] = Loader(
                self.examples,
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
            return iter(())  # An empty list would draw a warning.
        return self._scoring_loader(self._held_out(1))

    def test_dataloader(self) -> Loader:
        return self._scoring_loader(self._held_out(2))

    def predict_dataloader(self) -> Loader:
        return Loader(self._held_out(3), "input", batch_tokens=SCORING_BATCH_TOKENS)

    def _length_limit(self, iteration: int) -> int:
        return (self.stage.curriculum_start or 0) + iteration * self.stage.curriculum_step

    def _held_out(self, phase: int) -> list[EncodedSentence]:
        corpus = next((each for each in self.corpora[phase:0:-1] if each is not None), None)
        return self.examples if corpus is None else self._encode(corpus)

    def _check_terminals(self, corpus: Corpus) -> None:
        """Untagged text may well be written in tags, but if it is not, every token is unknown."""
        if self.preprocessing.terminals == "tags" and corpus[0].tags is None:
            tokens = {token for sentence in corpus for token in sentence.words}
            if sum(token in self.vocabulary for token in tokens) < len(tokens) / 2:
                raise CorpusError(
                    f"{corpus[0].source or 'The held-out corpus'} has no tags, but the grammar "
                    "learns from tags. Give tagged sentences, or train with terminals=words."
                )

    def _scoring_loader(self, examples: Sequence[EncodedSentence]) -> Loader:
        return Loader(
            [example for example in examples if example.token_ids],
            "length",
            batch_tokens=SCORING_BATCH_TOKENS,
            penalty=self.stage.bracket_penalty,
        )

    @collector_paused()
    def _encode(
        self, sentences: Sequence[Sentence], noise_seed: int | None = None
    ) -> list[EncodedSentence]:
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
        encode, are_full = self.vocabulary.encode, full_trees(list(seen), annotation)
        return [
            EncodedSentence(original, sentence, encode(sentence.words), self.preprocessing, is_full)
            for original, sentence, is_full in zip(sentences, seen, are_full, strict=True)
        ]

    def __repr__(self) -> str:
        return f"<CorpusDataModule of {len(self.examples):,} training sentences>"

    __str__ = __repr__  # Lightning's takes every loader for a DataLoader, and fails.


class ReportingDataModule(CorpusDataModule):
    """The data of a run, which validates on a sample and measures H(W) of the training text too."""

    def __init__(self, *corpora: Any, report_spans: int, with_text: bool, **options: Any) -> None:
        super().__init__(*corpora, **options)
        self.report_spans, self.with_text = report_spans, with_text

    def val_dataloader(self) -> Loader:
        return self._report_loader

    @cached_property
    def _report_loader(self) -> Loader:
        sample = partial(sample_for_report, spans=self.report_spans)
        text = self.examples if self.with_text else []
        text = sample(text, purpose="the fit with brackets ignored is measured")
        valid = [] if self.corpora[1] is None else self._held_out(1)
        loader = self._scoring_loader(sample(valid, purpose="held-out text is scored"))
        for batch in self._scoring_loader(text).batches:
            batch.is_training_text = True
            loader.batches.append(batch)
        return loader


def _as_corpus(source: Sentences) -> Corpus:
    if isinstance(source, str | os.PathLike):
        return read_corpus(source)
    return source if isinstance(source, Corpus) else Corpus(source)
