"""The initial grammars of a run, and the default number of restarts."""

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
RULE_BUDGET = (
    2**23
)  # The limit on restarts × binary rules: each restart holds several copies of its table.
# For every 12 affordable random starts, one merged start replaces 10. It costs as much as about 5.
STARTS_PER_MERGED, STARTS_REPLACED = 12, 10
MAX_MERGED_SYMBOLS = 20  # Above this, doubling the symbols is too slow for a default.


def random_grammar(
    settings: Settings,
    vocabulary: Vocabulary,
    preprocessing: Preprocessing,
    restart: int,
    trained: Sequence[Sentence] = (),
) -> Grammar:
    """Return a random grammar of the kind and sizes that `settings` name.

    The grammar is built by its class's `random` method if there is one, and else by the
    constructor. The global random state is left unchanged.

    Args:
        settings: The run's settings.
        vocabulary: The grammar's terminals.
        preprocessing: Stored in the grammar.
        restart: The restart's number. With `settings.seed`, it determines the weights.
        trained: The training sentences, from which an encoder grammar takes its labels and tags.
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
    """Return the function or class that creates the initial grammar for `settings`."""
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
    """Return the numbers of random and merged starts for the first `stage`.

    Unless `settings` give them, only full EM has several starts, and they depend on the cost of
    training `symbols` symbols on `data`.
    """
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
    """Train merged start number `restart` on `batch`, with the size and terminals of `model`.

    `record` is called after each E step.
    """

    def random_table(symbols: int) -> PCFG:
        sized = replace(settings, nonterminals=symbols)
        return cast(PCFG, random_grammar(sized, model.vocabulary, model.preprocessing, restart))

    return merged_start(random_table, len(model.symbols), batch, record)


def affordable_restarts(data: CorpusDataModule, symbols: int) -> int:
    """Return how many restarts of `symbols` symbols fit in fixed budgets of work and memory.

    The work is estimated from the chart cells of a sample of `data`. Nothing is timed, so every
    machine gets the same answer.
    """
    stride = max(1, sum(len(example.token_ids) for example in data.examples) // 2000)
    sample = data.examples[::stride]
    hard = data.stage.bracket_penalty is None
    cells = sum(plan.cells for plan in Batch(sample).plans(symbols, hard, torch.device("cpu")))
    work = cells * len(data.examples) / len(sample) * max(1, symbols / 16) ** 3
    return max(1, min(MAX_RESTARTS, RULE_BUDGET // symbols**3, int(RESTART_BUDGET / max(1, work))))
