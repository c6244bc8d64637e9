"""The encoder grammar's objective: the log likelihood of partial brackets, labels and tags."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from grammar_torch.chart import TreeCRF
from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.models.encoder.labels import TOP, Labels
from grammar_torch.grammar.models.encoder.network import Scores

# No corpus has this label, and a codec lets a label that it never saw stand for any phrase.
_ANY_PHRASE = "any phrase"
# Without labels a tree is binary, and a flat phrase needs some node that is no phrase. So a
# non-phrase cannot be forbidden, and costs this many nats.
_NON_PHRASE_COST = 10.0


def of_brackets(
    scores: Scores, lengths: Tensor, examples: Sequence[EncodedSentence], labels: Labels
) -> Tensor:
    """Compute log P(annotation | sentence) = log Z(compatible trees) - log Z(all trees).

    Args:
        scores: The span scores of the batch.
        lengths: The number of words in each sentence, `[B]`.
        examples: The B sentences, with their full or partial brackets.
        labels: The grammar's labels.

    Returns:
        The log likelihoods, `[B]`.
    """
    crf = TreeCRF(scores.chart(), lengths)
    if not labels.names:
        return _of_unlabelled(scores, lengths, crf, [example.seen for example in examples])
    return -crf.loss(labels.encode(_with_root(example, labels) for example in examples))


def of_tags(
    scores: Scores, examples: Sequence[EncodedSentence], tag_ids: Mapping[str, int]
) -> Tensor:
    """Return `[B]`: the sum of log P(gold tag) over each sentence's words.

    `tag_ids` maps a tag to its index in `scores.tags`. A word with no tag, or with a tag that is
    not in `tag_ids`, adds 0.
    """
    gold = torch.full(scores.tags.shape[:2], -1, device="cpu")
    for row, example in zip(gold, examples, strict=True):
        if tags := example.original.tags:
            ids = [tag_ids.get(tags[at], -1) for at in example.kept()]
            row[: len(ids)] = row.new_tensor(ids)
    gold = gold.to(scores.tags.device)
    log_probs = scores.tags.gather(-1, gold.clamp_min(0)[..., None])[..., 0]
    return log_probs.where(gold >= 0, 0).sum(-1)


def _of_unlabelled(
    scores: Scores, lengths: Tensor, crf: TreeCRF, sentences: Sequence[Sentence]
) -> Tensor:
    brackets = [sentence.spans for sentence in sentences]
    if not any(sentence.non_phrases for sentence in sentences):
        return -crf.bracket_loss(brackets)
    costs = torch.zeros(scores.places.shape, device="cpu")
    for row, sentence in zip(costs, sentences, strict=True):
        for start, end in sentence.non_phrases:
            row[start, end] = _NON_PHRASE_COST * (1 < end - start < len(sentence))
    chart = scores.chart() - costs.to(scores.spans)[..., None]
    return TreeCRF(chart, lengths, brackets=brackets).log_partition - crf.log_partition


def _with_root(example: EncodedSentence, labels: Labels) -> Sentence:
    """Return the annotated sentence with a bracket around it, since every root is a phrase."""
    sentence, whole = example.seen, (0, len(example.seen))
    brackets = sentence.brackets
    if all(bracket[:2] != whole for bracket in brackets):
        brackets = (Bracket(*whole, TOP[0] if TOP in labels.chains else _ANY_PHRASE), *brackets)
    others = tuple(span for span in sentence.non_phrases if span != whole)
    return Sentence(
        sentence.words, None, brackets, is_full_tree=example.is_full_tree, non_phrases=others
    )
