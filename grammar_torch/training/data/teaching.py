"""Training with teachers: their span marginals become soft brackets on the training sentences.

The cost of disagreeing with the teachers is part of `loss` and H(C), but not of H(W). `focus` is a
setting of a stage, so a last stage with `focus: 0` trains on the likelihood alone.

A grammar teaches together with its prior, if it has one. A parser's trees may come in any order,
with or without punctuation, since each is matched to the sentence that has its words. A line such
as `(())` is a failed parse.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from grammar_torch.corpus import PerSpan, Preprocessing, Sentence
from grammar_torch.corpus.corpus import as_sentences
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.transforms.editing import with_named_parentheses
from grammar_torch.errors import ConfigError, CorpusError, warn
from grammar_torch.evaluation.spans import is_placeholder
from grammar_torch.evaluation.tree_files import read_trees
from grammar_torch.files.storage import stored_kind
from grammar_torch.grammar import Grammar, TextPrior, load_grammar
from grammar_torch.grammar.parsing.marginals import (
    SpanMarginals,
    mean_marginals,
    member_marginals,
    reindex_spans,
)
from grammar_torch.training.data.loader import TEACHER

Teacher = Grammar | TextPrior | Iterable[Sentence]

_GRAMMAR_SUFFIXES = (".safetensors", ".cfg", ".pcfg")
_TEACHER_HINT = (
    "A teacher is `prior`, {settings}, a saved grammar, NLTK text named .cfg or .pcfg, or trees. "
    "--format and --column do not reach those, so `convert` them first if need be."
)
# A tree is matched to a sentence by all its tokens or, failing that, ignoring punctuation.
_MATCH_KEYS = Preprocessing("words"), Preprocessing("words", drop_punctuation=True)


def read_teacher(source: str, encoding: str | None = None, skip_bad: bool = False) -> Teacher:
    """Load the teacher at `source`: a saved grammar, NLTK grammar text, or a file of trees.

    A saved grammar is recognised by its content, and NLTK text by its suffix. `encoding` and
    `skip_bad` are as in `read_corpus`.
    """
    path = Path(source)
    is_saved = any(path.glob("*.safetensors")) if path.is_dir() else stored_kind(path) is not None
    if is_saved or path.suffix.lower() in _GRAMMAR_SUFFIXES:
        return load_grammar(path, encoding=encoding)
    reading = {"encoding": encoding, "skip_bad": skip_bad, "allow_crossing": True}
    try:
        trees, _ = read_trees(source, reading | {"keep_empty_elements": False})
    except CorpusError as error:
        raise CorpusError(f"{error}\n{_TEACHER_HINT}") from error
    return checked_teacher(trees, source)


def checked_teacher(teacher: object, name: str = "A teacher") -> Teacher:
    """Return a grammar or prior as it is, and trees as a list. Raise an error for anything else.

    `name` is what the error message calls the teacher.
    """
    if isinstance(teacher, Grammar | TextPrior):
        return teacher
    if isinstance(teacher, Sentence):
        raise ConfigError(f"{name} is one Sentence. Give all of a parser's trees as one Corpus.")
    trees: list[Any] = list(teacher) if isinstance(teacher, Iterable) else [teacher]
    if not all(isinstance(tree, Sentence) or hasattr(tree, "leaves") for tree in trees):
        raise ConfigError(
            f"{name} is of type {type(teacher).__name__}. Give a grammar, a TextPrior or a Corpus."
        )
    trees = as_sentences(trees)
    if not any(tree.brackets for tree in trees):
        raise CorpusError(f"{name} has no brackets to teach. Give trees, or a grammar.")
    return trees


def with_teacher_scores(
    examples: Sequence[EncodedSentence], teachers: Sequence[Teacher], focus: float
) -> list[EncodedSentence]:
    """Return `examples` with the teachers' scores `[n + 1, n + 1]`, as an extra of their spans.

        score(i, j) = focus · (mean marginal of span (i, j) - 1)    for j - i >= 2

    A span that every teacher rules out thus costs `focus` nats. The mean is over the teachers that
    cover the sentence. If none does, it has no such extra.
    """
    means = mean_marginals(_teacher_marginals(teacher, examples) for teacher in teachers)
    taught = []
    for example, mean in zip(examples, means, strict=True):
        if mean is not None:
            scores = {TEACHER: PerSpan((focus * (mean - 1)).triu(2).numpy())}
            seen = replace(example.seen, extras={**example.seen.extras, **scores})
            example = example._replace(seen=seen)
        taught.append(example)
    return taught


def _teacher_marginals(teacher: Teacher, examples: Sequence[EncodedSentence]) -> SpanMarginals:
    """Return one teacher's span marginals. Warn if it misses some sentences, and raise if all."""
    teacher = checked_teacher(teacher)
    if isinstance(teacher, Grammar | TextPrior):
        found, what = member_marginals(teacher, examples), "derivation"
    else:
        found, what = _from_trees(teacher, examples), "tree with the words"
    missed = [each.original for each, own in zip(examples, found, strict=True) if own is None]
    if missed:
        first = missed[0].source or repr(" ".join(missed[0].words))
        message = (
            f"A teacher has no {what} of {len(missed):,} of the {len(examples):,} training "
            f"sentences, the first being {first}."
        )
        if len(missed) == len(examples):
            raise CorpusError(f"{message} Give a teacher of this text, with the same tokens.")
        warn(f"{message} It has no say in those.")
    return found


def _from_trees(trees: Iterable[Sentence], examples: Sequence[EncodedSentence]) -> SpanMarginals:
    """Return 0/1 span marginals for each example that matches one of `trees`, and else None."""
    parsed = [_comparable(tree) for tree in trees if _is_parsed(tree)]
    by_words = [{seen.words: seen for seen in map(each.apply, parsed)} for each in _MATCH_KEYS]
    found: SpanMarginals = [None] * len(examples)
    for at, example in enumerate(examples):
        sentence = _comparable(example.original)
        for reading, known in zip(_MATCH_KEYS, by_words, strict=True):
            if tree := known.get(reading.apply(sentence).words):
                marginals = torch.zeros(len(tree) + 1, len(tree) + 1, device="cpu")
                starts, ends = zip((0, len(tree)), *tree.spans, strict=True)
                marginals[starts, ends] = 1
                found[at] = reindex_spans(marginals, reading.kept(sentence), example.kept())
                break
    return found


def _is_parsed(tree: Sentence) -> bool:
    """Return whether `tree` is a parse and not a placeholder. One word needs no bracket."""
    return not is_placeholder(tree) if tree.brackets else len(tree) == 1


def _comparable(sentence: Sentence) -> Sentence:
    """Spell parentheses as parsers write them, and drop the tags, on which parsers may differ."""
    return with_named_parentheses(Sentence(sentence.words, None, sentence.brackets))
