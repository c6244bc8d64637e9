"""The grammars that a run starts from, and how many of them it can afford."""

import inspect
import random
from collections.abc import Callable
from importlib import import_module

import torch

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.errors import ConfigError, GrammarTorchError
from grammar_torch.grammar import PCFG, Grammar
from grammar_torch.grammar.files import KINDS
from grammar_torch.training.batches import Batch
from grammar_torch.training.data import CorpusDataModule
from grammar_torch.training.fields import refuse_unknown
from grammar_torch.training.settings import Settings

TABLE_NONTERMINALS = 15
MOST_RESTARTS = 48
RESTART_BUDGET = 750_000  # Restarts × chart cells, at 16 symbols.


def random_grammar(
    settings: Settings, vocabulary: Vocabulary, preprocessing: Preprocessing, restart: int
) -> Grammar:
    """A kind is built by its `random` class method if it has one, else by its constructor."""
    build = _builder(settings)
    accepted = inspect.signature(build).parameters
    seed = random.Random(f"{settings.seed} {restart}").getrandbits(63)
    supplied = {"vocabulary": vocabulary, "preprocessing": preprocessing, "seed": seed}
    sizes = dict(settings.sizes)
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
    except GrammarTorchError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise ConfigError(
            f"A {settings.grammar} grammar cannot be started from the sizes {sizes} ({error}). "
            "Mend them, or give a grammar with init."
        ) from error
    grammar.preprocessing = preprocessing
    return grammar


def _builder(settings: Settings) -> Callable[..., Grammar]:
    refuse_unknown([settings.grammar], KINDS, "kind of grammar")
    if settings.start == "preterminals":
        if settings.grammar != PCFG.kind:
            raise ConfigError("Only a table has the preterminal start. Drop grammar or start.")
        return PCFG.with_preterminals
    module, name = KINDS[settings.grammar][:2]
    kind = getattr(import_module(f"grammar_torch.grammar.{module}"), name)
    return getattr(kind, "random", kind)


def affordable_restarts(data: CorpusDataModule, symbols: int) -> int:
    """As many as a fixed amount of work buys. No clock is read, so every machine agrees."""
    every = max(1, sum(len(example.token_ids) for example in data.examples) // 2000)
    sample = data.examples[::every]
    hard = data.stage.bracket_penalty is None
    cells = sum(plan.cells for plan in Batch(sample).plans(symbols, hard, torch.device("cpu")))
    work = cells * len(data.examples) / len(sample) * max(1, symbols / 16) ** 3
    return max(1, min(MOST_RESTARTS, int(RESTART_BUDGET / max(1, work))))
