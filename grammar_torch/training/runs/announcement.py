"""The log messages with which a stage begins."""

import logging

from grammar_torch.training.runs import messages
from grammar_torch.training.runs.inputs import RunInputs
from grammar_torch.training.runs.messages import plural
from grammar_torch.training.runs.stage_run import StageRun

logger = logging.getLogger(__name__)


def announce(stage_run: StageRun, inputs: RunInputs) -> None:
    """Log the size of the stage, its method, its teachers and its schedule."""
    stage, tournament = stage_run.stage, stage_run.tournament
    data, symbols = stage_run.data, len(tournament.current.grammar.symbols)
    examples = data.examples[: data.n_chosen]
    tokens = sum(len(example.token_ids) for example in examples)
    logger.info(
        f"Stage {stage_run.number} of {len(inputs.stages)}: learning a grammar of "
        f"{plural(symbols, 'symbol')} from {len(examples):,} of "
        f"{plural(len(inputs.corpus), 'sentence')} ({tokens:,} "
        f"{inputs.preprocessing.terminals}), by {messages.METHODS[str(stage.method)]}."
    )
    if inputs.growth and inputs.growth.added and stage_run.number == 1:
        logger.info(messages.describe_growth(inputs.growth.added))
    has_brackets = any(example.original.brackets for example in examples)
    if has_brackets and (inputs.kind._reads_annotation or stage.obeys_labels):
        n_full = sum(example.is_full_tree for example in examples)
        logger.info(messages.describe_annotation(n_full, len(examples)))
    if data.n_made:
        logger.info(f"Swapping phrases between the full trees adds {plural(data.n_made, 'tree')}.")
    if data.n_parsed:
        text = plural(data.n_parsed, "plain sentence")
        logger.info(f"It also learns from its own parses of {text}.")
    if inputs.prior:
        logger.info(messages.describe_heads(inputs.prior.heads, inputs.settings.heads == "auto"))
    if inputs.teachers and stage.focus:
        logger.info(messages.describe_focus(len(inputs.teachers), stage.focus))
    starts = tournament.n_initial, len(stage_run.merged)
    logger.info(messages.describe_schedule(stage, *starts, tournament.trial_iterations))
