"""The grammars that a run starts from, and how many of them it can afford."""

import inspect
import random
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import torch

from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.errors import ConfigError, GrammarTorchError, is_out_of_memory
from grammar_torch.grammar import PCFG, EncoderGrammar, Grammar
from grammar_torch.grammar.file_format.registry import PLUGINS, grammar_kinds
from grammar_torch.training.data.datamodule import CorpusDataModule
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.restarts.merged_start import MERGING_ITERATIONS, LossHook, merged_start
from grammar_torch.training.settings import Settings, Stage

TABLE_NONTERMINALS = 15
MAX_RESTARTS = 48
RESTART_BUDGET = 750_000  # Restarts × chart cells, at 16 symbols.
RULE_BUDGET = 2**23  # Restarts × binary rules: each restart holds several copies of its table.
# Of every dozen affordable starts, ten give way to a merged one, which costs about five.
STARTS_PER_MERGED, STARTS_REPLACED = 12, 10
MAX_MERGED_SYMBOLS = 20  # Doubling more than these costs too much for a default.


def random_grammar(
    settings: Settings,
    vocabulary: Vocabulary,
    preprocessing: Preprocessing,
    restart: int,
    trained: Sequence[Sentence] = (),
) -> Grammar:
    """A kind is built by its `random` class method if it has one, else by its constructor.

    An encoder grammar takes its labels and tags from the sentences that are to be `trained` on.
    """
    build = _builder(settings)
    accepted = inspect.signature(build).parameters
    seed = random.Random(f"{settings.seed} {restart}").getrandbits(63)
    supplied = {"vocabulary": vocabulary, "preprocessing": preprocessing, "seed": seed}
    sizes = dict(settings.sizes)
    if build is EncoderGrammar:
        build = partial(EncoderGrammar.for_corpus, trained)
        chosen = {"encoder": settings.encoder, "fine_tune": settings.fine_tune}
        sizes |= {name: value for name, value in chosen.items() if value}
    if settings.nonterminals or settings.grammar == PCFG.kind:
        sizes["nonterminals"] = settings.nonterminals or sizes.get(
            "nonterminals", TABLE_NONTERMINALS
        )
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        refuse_unknown(sizes, [name for name in accepted if name not in supplied], "size")
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            grammar = build(**sizes, **{n: supplied[n] for n in supplied if n in accepted})
    except (TypeError, ValueError, RuntimeError) as error:
        if isinstance(error, GrammarTorchError) or is_out_of_memory(error):
            raise
        raise ConfigError(
            f"No {settings.grammar} grammar can be started from the sizes {sizes} ({error}). "
            "Mend them, or give a grammar with init."
        ) from error
    grammar.preprocessing = preprocessing
    return grammar


def _builder(settings: Settings) -> Callable[..., Grammar]:
    kinds = grammar_kinds()
    if settings.grammar not in kinds:
        try:
            refuse_unknown([settings.grammar], kinds, "kind of grammar")
        except ConfigError as error:
            raise ConfigError(
                f"{error} For one of your own, name its module in {PLUGINS}."
            ) from None
    if settings.start == "preterminals":
        if settings.grammar != PCFG.kind:
            raise ConfigError("Only a table has the preterminal start. Drop grammar or start.")
        return PCFG.with_preterminals
    kind = kinds[settings.grammar]
    return getattr(kind, "random", kind)


def count_starts(
    settings: Settings, stage: Stage, data: CorpusDataModule, symbols: int
) -> tuple[int, int]:
    """How many random starts the first stage has, and how many merged ones."""
    if settings.restarts or stage.method != "em":
        return settings.restarts or 1, settings.merged_starts or 0
    affordable, merged = affordable_restarts(data, symbols), settings.merged_starts
    if merged is None:
        bracketed = stage.bracket_penalty is None and Batch(data.examples).has_brackets
        has_time = not stage.time_limit and (stage.iterations or 0) >= MERGING_ITERATIONS
        small = settings.starts_from_random_table and symbols <= MAX_MERGED_SYMBOLS
        merged = affordable // STARTS_PER_MERGED if bracketed and has_time and small else 0
    return max(1, affordable - STARTS_REPLACED * merged), merged


def merged_grammar(
    settings: Settings, batch: Batch, model: Grammar, restart: int, record: LossHook
) -> PCFG:
    """The merged start `restart`, with the symbols and terminals of `like`."""

    def random_table(symbols: int) -> PCFG:
        sized = replace(settings, nonterminals=symbols)
        return cast(PCFG, random_grammar(sized, model.vocabulary, model.preprocessing, restart))

    return merged_start(random_table, len(model.symbols), batch, record)


def affordable_restarts(data: CorpusDataModule, symbols: int) -> int:
    """As many as a fixed amount of work buys. No clock is read, so every machine agrees."""
    stride = max(1, sum(len(example.token_ids) for example in data.examples) // 2000)
    sample = data.examples[::stride]
    hard = data.stage.bracket_penalty is None
    cells = sum(plan.cells for plan in Batch(sample).plans(symbols, hard, torch.device("cpu")))
    work = cells * len(data.examples) / len(sample) * max(1, symbols / 16) ** 3
    return max(1, min(MAX_RESTARTS, RULE_BUDGET // symbols**3, int(RESTART_BUDGET / max(1, work))))
