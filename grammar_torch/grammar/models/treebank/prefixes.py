"""A `Refinement` as a language model: the weights from which prefix probabilities are found."""

import copy

import torch
from torch import Tensor

from grammar_torch.chart.toolkit import ChainedRules
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.grammar.models.treebank.binarising import NO_CHILD
from grammar_torch.grammar.models.treebank.refinement import Refinement
from grammar_torch.runtime.devices import widest_float


def prefix_weights(member: Refinement) -> RuleTables:
    """Return the log weights of `normal_form`, with the unary chains kept apart from the rules."""
    member = copy.deepcopy(member).to(widest_float(member.rules.device))
    layout, words = member.layout, member.emissions()
    # Sums that were one before widening must be so again, or Z would have to be solved for.
    for table in (*layout.tables(member.rules), words.T):
        table /= table.sum(1, keepdim=True).clamp_min(torch.finfo(table.dtype).tiny)
    to_phrases, to_tags = _chains(member)
    entries = layout.entries().to(words.device)
    is_binary = entries[2] != NO_CHILD
    listed, scores = entries[:, is_binary], member.rules[is_binary].log()
    rules = ChainedRules(listed, scores, to_phrases.log(), layout.sizes.tolist(), layout.first_tag)
    return RuleTables(torch.cat([words @ to_tags.T, words], 1).log(), rules, member.root.log())


def word_costs(member: Refinement, emissions: Tensor) -> Tensor:
    """Return -log P(word | tag) `[V, T]`, for the `emissions` of `prefix_weights`.

    A phrase emits a word through chains to several tags, so its cost is their weighted mean.
    """
    to_tags = _chains(member)[1].to(emissions)
    words = emissions[:, len(to_tags) :].exp()
    of_phrases = (torch.special.entr(words) @ to_tags.T) / (words @ to_tags.T)
    return torch.cat([of_phrases, -emissions[:, len(to_tags) :]], 1)


def _chains(member: Refinement) -> tuple[Tensor, Tensor]:
    """Return the summed unary chains from each phrase to each phrase, and to each tag."""
    chains, phrases = member.closure(), member.layout.first_tag - member.layout.first_phrase
    return chains[:phrases, :phrases], chains[:phrases, phrases:]
