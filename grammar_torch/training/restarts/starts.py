"""The initial grammars of a run, and the default number of restarts."""

import inspect
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.errors import ConfigError, GrammarTorchError, is_out_of_memory
from grammar_torch.grammar import PCFG, Grammar
from grammar_torch.grammar.file_format.registry import PLUGINS, grammar_kinds
from grammar_torch.grammar.overrides import defining_class
from grammar_torch.training.data.datamodule import CorpusDataModule
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.restarts.merged_start import MERGING_ITERATIONS, LossHook, merged_start
from grammar_torch.training.settings import Settings, Stage
from grammar_torch.training.user_code import imported, is_import_path

TABLE_NONTERMINALS = 15
MAX_RESTARTS = 48
RESTART_BUDGET = 750_000  # Restarts × chart cells, at 16 symbols.
RULE_BUDGET = (
    2**23
)  # The limit on restarts × binary rules: each restart holds several copies of its table.
# For every 12 affordable random starts, one merged start replaces 10. It costs as much as about 5.
STARTS_PER_MERGED, STARTS_REPLACED = 12, 10
MAX_MERGED_SYMBOLS = 20  # Above this, doubling the symbols is too slow for a default.
_TABLE_BUILDERS = [vars(PCFG)[name].__func__ for name in ("random", "with_preterminals")]


def random_grammar(
    settings: Settings,
    vocabulary: Vocabulary,
    preprocessing: Preprocessing,
    restart: int,
    trained: Callable[[], Sequence[Sentence]] = tuple,
) -> Grammar:
    """Return a random grammar of the kind and sizes in `settings`, without using the global RNG.

    Args:
        settings: The run's settings.
        vocabulary: The grammar's terminals.
        preprocessing: Stored in the grammar.
        restart: The restart's number. With `settings.seed`, it determines the weights.
        trained: Returns the training sentences, for a class that has `for_corpus`.
    """
    kind = grammar_class(settings.grammar)
    build = builder(kind, settings)
    reads_corpus = build.__name__ == "for_corpus"
    accepted = parameters_of(kind, build)
    seed = random.Random(f"{settings.seed} {restart}").getrandbits(63)
    supplied = {"vocabulary": vocabulary, "preprocessing": preprocessing, "seed": seed}
    chosen = {"encoder": settings.encoder, "fine_tune": settings.fine_tune}
    sizes = {n: x.item() if isinstance(x, np.generic) else x for n, x in settings.sizes.items()}
    sizes |= {name: value for name, value in chosen.items() if value}
    if reads_corpus:
        build = partial(build, trained())
    if "any_start" in accepted and settings.schedule()[0].obeys_labels:
        sizes.setdefault("any_start", True)  # Sentences differ in the labels of their roots.
    if settings.nonterminals or getattr(build, "__func__", None) in _TABLE_BUILDERS:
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
        name = vars(kind).get("kind", kind.__name__)
        raise ConfigError(
            f"No {name} grammar can be started from the sizes {sizes} ({error}). "
            "Mend them, or give a grammar with init."
        ) from error
    grammar.preprocessing = preprocessing
    return grammar


def grammar_class(given: Any) -> type[Grammar]:
    """Return the class that the setting `grammar` is or names."""
    kinds = grammar_kinds()
    if isinstance(given, str) and (given in kinds or not is_import_path(given)):
        try:
            refuse_unknown([given], kinds, "kind of grammar")
        except ConfigError as error:
            raise ConfigError(
                f"{error} For one of your own, name its module in {PLUGINS}."
            ) from None
        return kinds[given]
    if not (isinstance(kind := imported("grammar", given), type) and issubclass(kind, Grammar)):
        raise ConfigError(
            f"grammar is {given!r}, which is no subclass of Grammar. Make it one, or train it with "
            "GradientModule."
        )
    return kind


def parameters_of(kind: type, build: Callable[..., Grammar]) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of `build`, or of the constructor to which it passes them on."""
    if build.__name__ != "for_corpus" and build is not kind:
        return inspect.signature(build).parameters
    if build is not kind:
        _, *own = inspect.signature(build).parameters.values()  # The first is the corpus.
        if all(each.kind is not each.VAR_KEYWORD for each in own):
            return {each.name: each for each in own}
    for base in kind.__mro__:
        parameters = inspect.signature(base).parameters
        if {each.kind.name for each in parameters.values()} != {"VAR_POSITIONAL", "VAR_KEYWORD"}:
            break
    return parameters


def builder(kind: Any, settings: Settings) -> Callable[..., Grammar]:
    """Return what creates a start of class `kind`: `for_corpus`, `random`, or the constructor."""
    if settings.start == "preterminals":
        if not hasattr(kind, "with_preterminals"):
            raise ConfigError("Only a table has the preterminal start. Drop grammar or start.")
        return kind.with_preterminals
    # `PCFG.random` passes three tables, which the constructor of a subclass may not take.
    parameters = inspect.signature(kind).parameters.values()
    takes_tables = any(p.name == "rules" or p.kind is p.VAR_POSITIONAL for p in parameters)
    if defining_class(kind, "random") is PCFG and not takes_tables:
        return getattr(kind, "for_corpus", kind)
    return getattr(kind, "for_corpus", getattr(kind, "random", kind))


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
        is_plain = settings.starts_from_random_table and not (stage.obeys_labels or stage.module)
        small = is_plain and symbols <= MAX_MERGED_SYMBOLS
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
