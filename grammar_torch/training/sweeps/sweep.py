"""`sweep`, which trains the runs of a plan, and chooses among them."""

import logging
import math
from collections.abc import Iterable, Mapping
from typing import Any

from grammar_torch.corpus import Corpus
from grammar_torch.display.metrics import Row
from grammar_torch.errors import ConfigError, GrammarTorchError, TrainingError, warn
from grammar_torch.evaluation.report import WSJ10
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar import Grammar, evaluate
from grammar_torch.grammar.parsing.encoding import DEFAULT_MAX_LENGTH
from grammar_torch.training.launch.processes import external_launch
from grammar_torch.training.runs.inputs import Source
from grammar_torch.training.runs.run import Run
from grammar_torch.training.sweeps.folder import SweepFolder
from grammar_torch.training.sweeps.grid import Point
from grammar_torch.training.sweeps.plan import Plan
from grammar_torch.training.sweeps.result import Sweep, Trials

logger = logging.getLogger(__name__)


def sweep(
    corpus: Source = None,
    nonterminals: int | None = None,
    *,
    valid: Source = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | Iterable[int] | None = None,
    choose_by: str | None = None,
    test: Source = None,
    config: PathLike | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Sweep:
    """Train a grammar for each seed and each setting of a grid, and compare them on held-out data.

    The setting with the best mean is chosen, and then its best seed. A run that fails is reported,
    and the others go on. Every setting is checked before anything trains, and each run gets its
    own copy of a callback.

    Args:
        corpus: A corpus, or anything that `read_corpus` takes.
        nonterminals: The number of symbols, unless the grid varies it.
        valid: The held-out sentences that the choice is made on. Only agreement needs none.
        grid: A list of values for each setting to vary. `sizes.NAME` varies one of the sizes.
        seeds: A list of seeds, or their number, counted from `seed`. The default is 3.
        choose_by: Any value that the setting `monitor` takes. The default is that setting.
        test: Sentences on which only the chosen setting is scored.
        config: A YAML file of the settings that the runs share, or a shipped config's name.
        out: A folder for the runs, the table and the best grammar. Without it, nothing is written.
        resume: Go on with the sweep in `out`, by default with the arguments saved there. Finished
            runs are kept, and the grid and the seeds may grow.
        overwrite: Replace the sweep in `out`.
        options: `init`, and the fields of `Settings`.

    Returns:
        The table of each setting's mean, standard deviation and best, with the best grammar.

    Raises:
        TrainingError: If every run fails.
    """
    if external_launch(1):
        raise ConfigError("A sweep is one process. Start it without a launcher, and give devices.")
    if resume and out is None:
        raise ConfigError("resume needs the folder of the sweep. Give out.")
    folder = None if out is None else SweepFolder(out, resume, overwrite)
    options |= {"corpus": corpus, "valid": valid}
    options |= {} if nonterminals is None else {"nonterminals": nonterminals}
    plan = Plan(options, config, grid, seeds, choose_by, test, folder)
    for note in plan.notes:
        warn(note)
    if not all(isinstance(each, dict | str) for each in plan.base.loggers):
        warn("The runs share a logger object. For one each, give {class_path, init_args}.")
    if not (folder and folder.saved):
        plan.save()

    trials: list[Trials] = []
    kept: dict[int, Grammar] = {}  # Only the best setting's grammars stay in memory.
    for point in plan.points:
        latest, grammars = _train(plan, point)
        if latest.cost() < min(map(Trials.cost, trials), default=math.inf):
            kept = grammars
        trials.append(latest)
    chosen = min(trials, key=Trials.cost)
    if (seed := chosen.best_seed()) is None:
        raise TrainingError(f"Every run failed. The first said: {chosen.errors[plan.seeds[0]]}")

    notes, tests = plan.notes + _unequal_coverage(trials), {}
    if plan.test:
        decode = chosen.point.values.get("decode")
        try:
            tests = {at: _test_scores(grammar, plan.test, decode) for at, grammar in kept.items()}
        except GrammarTorchError as error:  # The training must not be lost to it.
            notes.append(f"The test corpus cannot be scored. {error}")
        if left_out := sum(len(each) > DEFAULT_MAX_LENGTH for each in plan.test):
            notes.append(f"{left_out:,} test sentence(s) are too long to parse, and are left out.")
    result = Sweep(trials, chosen, kept[seed], tests, notes)
    if folder:
        plan.save()
        folder.finish(result)
        logger.info(f"The table and the best grammar are in {folder.path}")
    return result


def _train(plan: Plan, point: Point) -> tuple[Trials, dict[int, Grammar]]:
    """Train or resume each seed of `point`. Return the results, and the grammars by seed."""
    trials, grammars = Trials(point, plan.figure), {}
    for seed, arguments in plan.runs(point):
        name = f"{point}, seed {seed}"
        number = plan.points.index(point) * len(plan.seeds) + plan.seeds.index(seed) + 1
        logger.info(f"Run {number} of {len(plan.points) * len(plan.seeds)}: {name}.")
        # A resumed sweep keeps its old record until it has new work, as its runs may refuse it.
        if not arguments.get("resume"):
            plan.save()
        try:
            run = Run(**arguments)
            grammar = run.fit()
            if not math.isfinite(run.result.get(plan.figure, math.nan)):
                raise TrainingError(f"It has no finite {plan.figure}.")
            trials.results[seed], grammars[seed] = run.result, grammar
        except Exception as error:
            if isinstance(error, ConfigError) and "Cannot resume" in str(error):
                raise ConfigError(f"With {name}: {error}") from error
            kind = "" if isinstance(error, GrammarTorchError) else f"{type(error).__name__}: "
            trials.errors[seed] = " ".join(f"{kind}{error}".split())
            warn(f"The run with {name} failed, and the sweep goes on. {trials.errors[seed]}", 3)
    return trials, grammars


def _unequal_coverage(trials: list[Trials]) -> list[str]:
    """Return a note if the runs' losses leave out different numbers of sentences."""
    missing = {row.get("valid_no_derivation", 0) for t in trials for row in t.results.values()}
    if trials[0].figure != "valid_loss" or len(missing) == 1:
        return []
    return [
        f"The runs cannot derive {min(missing)} to {max(missing)} held-out sentences, which their "
        "valid_loss leaves out. Choose by valid_sentence_f1, or give a pseudo_count."
    ]


def _test_scores(grammar: Grammar, test: Corpus, decode: Any) -> Row:
    report = evaluate(grammar, test, decode=decode, max_length=DEFAULT_MAX_LENGTH)
    names = ["cross_entropy"]
    if any(sentence.brackets for sentence in test):
        names += ["bracketing_accuracy", "sentence_f1", "corpus_f1", "labelled_f1"]
    figures = {name: getattr(report, name) for name in names}
    if grammar.preprocessing._has_protocol:  # The papers' other two figures.
        figures["perplexity_with_end"] = report.perplexity_with_end
        if "sentence_f1" in figures:
            figures["wsj10_sentence_f1"] = report.brackets.by_length[WSJ10].f1.sentence_f1
    return {name: x for name, x in figures.items() if x is not None and math.isfinite(x)}
