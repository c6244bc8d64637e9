"""Sample sentences, with their trees, from a grammar."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from grammar_torch.corpus import Corpus, Sentence
from grammar_torch.errors import ConfigError, GrammarError, warn
from grammar_torch.grammar.cfg.sampling import MAX_LENGTH, Sampler
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.parsing.likelihood import require_language_model
from grammar_torch.grammar.prediction.continuation import ContinuationSampler
from grammar_torch.grammar.prediction.state import encode_prefix
from grammar_torch.runtime.devices import Device, placed

_MAX_FAILURES_IN_A_ROW = 2000


def generate(
    grammar: Grammar,
    count: int = 10,
    *,
    seed: int = 0,
    max_length: int = MAX_LENGTH,
    prefix: Sequence[str] = (),
    device: Device | None = None,
) -> Corpus:
    """Sample `count` sentences, with their trees, from a grammar that is a language model.

    Samples under a `prefix` are exact, and an unlikely prefix takes no longer than a likely one.
    Sampling stops with an error after 2,000 rejections in a row.

    Args:
        grammar: The grammar to sample from.
        count: The number of sentences.
        seed: The seed of the sample.
        max_length: Reject a derivation of more tokens, and sample again. Rejections favour short
            sentences, so they raise a warning.
        prefix: Condition on the sentence starting with these tokens.
        device: The device to use. The default is the grammar's, and any other gets a copy of it.

    Returns:
        A corpus whose terminals are words. The preterminals become tags if every token has one.
    """
    return Corpus([*draw(placed(grammar, device), count, seed, max_length, prefix)], "words")


def draw(
    grammar: Grammar, count: int, seed: int, max_length: int, prefix: Sequence[str]
) -> Iterator[Sentence]:
    """Yield the sentences of `generate`, each as soon as it is drawn."""
    if count < 0 or max_length < 1:
        raise ConfigError(
            f"count is {count} and max_length {max_length}. Give at least 0 and at least 1."
        )
    require_language_model(grammar, "generate sentences")
    start = encode_prefix(grammar, prefix)
    sampler: Sampler | ContinuationSampler
    if start.original.words:
        sampler = ContinuationSampler(grammar, start, seed, max_length)
    else:
        sampler = grammar.tabular()._sampler(seed, max_length)
    rejected = 0
    for _ in range(count):
        for _ in range(_MAX_FAILURES_IN_A_ROW):
            if sentence := sampler.draw():
                yield _with_tags(sentence)
                break
            rejected += 1
        else:
            raise GrammarError(
                f"{_MAX_FAILURES_IN_A_ROW:,} derivations in a row did not end within {max_length} "
                "tokens. Raise --max-length, or give the recursive rules less weight."
            )
    if rejected:
        warn(
            f"{rejected:,} of {rejected + count:,} derivations did not end within {max_length} "
            "tokens and were drawn again, so the sample favours short sentences.",
            stacklevel=3,
        )


def _with_tags(sentence: Sentence) -> Sentence:
    """Turn the preterminal brackets into tags, if every token has one."""
    # Brackets are in preorder, so the last one-token bracket at a position is its preterminal.
    lowest = {i: index for index, (i, j, _) in enumerate(sentence.brackets) if j - i == 1}
    if len(lowest) < len(sentence):
        return sentence
    tags = tuple(str(sentence.brackets[index].label) for index in lowest.values())
    phrases = tuple(b for index, b in enumerate(sentence.brackets) if lowest[b.start] != index)
    return replace(sentence, tags=tags, brackets=phrases)
