"""A `Refinement` without its least probable rules."""

import torch
from torch import Tensor

from grammar_torch.grammar.cfg.estimation import sum_by
from grammar_torch.grammar.models.treebank.lexicon import Lexicon, Support
from grammar_torch.grammar.models.treebank.refinement import Refinement


def pruned(
    member: Refinement, threshold: float, top_rules: int | None, top_words: int | None
) -> Refinement | None:
    """Keep the rules within the limits that lead to words, and renormalise.

    Return None if they derive no sentence. A symbol that has lost its rules stays, unreachable.
    """
    layout, tiny = member.layout, torch.finfo(member.rules.dtype).tiny
    tables = (_likeliest(table, threshold, top_rules) for table in layout.tables(member.rules))
    rules = torch.cat([table.flatten() for table in tables])
    words = _likeliest(member.emissions().T, threshold, top_words).T
    parents, lefts, rights = layout.entries().to(rules.device)
    # The last flag is that of a unary rule's missing child.
    is_productive = torch.ones(layout.symbols + 1, dtype=torch.bool, device=rules.device)
    is_productive[: layout.first_tag], is_productive[layout.first_tag : -1] = False, words.any(0)
    while True:
        kept = rules * is_productive[lefts] * is_productive[rights]
        totals = sum_by(kept, parents, layout.first_tag)
        if torch.equal(totals > 0, is_productive[: layout.first_tag]):
            break
        is_productive[: layout.first_tag] = totals > 0
    root = member.root * (member.root >= threshold) * is_productive[:-1]
    if not root.any():
        return None
    words, old = words / words.sum(0).clamp_min(tiny), member.lexicon
    support = Support(*words.nonzero().T.contiguous())
    lexicon = Lexicon(
        *support, words[support], old.classes.clone(), 0 * old.backoff, 0 * old.shares
    )
    rules, frequencies = kept / totals.clamp_min(tiny)[parents], member.frequencies.clone()
    return Refinement(layout, member.paths.clone(), rules, root / root.sum(), frequencies, lexicon)


def _likeliest(rows: Tensor, threshold: float, top: int | None) -> Tensor:
    """Return a copy of `rows` with 0 for what is below `threshold` or outside a row's `top`."""
    rows = rows * (rows >= threshold)
    if top is not None:
        rows.scatter_(1, rows.argsort(dim=1, descending=True, stable=True)[:, top:], 0)
    return rows
