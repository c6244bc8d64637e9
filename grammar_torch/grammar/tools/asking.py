"""`ask`: choose the guesses that a person should check next, by doubt and variety."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from grammar_torch.corpus import Bracket, Sentence, Span
from grammar_torch.corpus.corpus import as_sentences
from grammar_torch.corpus.formats.typed.question_writing import format_questions
from grammar_torch.corpus.sentence import rebracketed
from grammar_torch.errors import ConfigError, CorpusError
from grammar_torch.files.output import PathLike, write_file
from grammar_torch.grammar.models.encoder.decoding import NAMELESS
from grammar_torch.grammar.parsing.confidence import BracketPosterior, Confidence, confidences
from grammar_torch.grammar.parsing.encoding import Sentences
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.grammar.tools.answers import Unfinished, unfinished

_PART = 2048  # Sentences are parsed so many at a time, and only the shortlist outlives its part.
_CERTAIN = 1e-5  # Less doubt than this is rounding.
_SHORTLIST = 10  # Variety chooses among the most doubtful, of which there are so many budgets.


class Question(NamedTuple):
    """A `sentence` without brackets, and the `guesses` in it that a person is to check."""

    sentence: Sentence
    guesses: tuple[BracketPosterior, ...]


class _Candidate(NamedTuple):
    """Guesses that are asked together, in the pool's sentence at `position`."""

    position: int
    tree: Sentence
    guesses: tuple[BracketPosterior, ...]

    @property
    def doubt(self) -> float:
        return fmean(map(_doubt, self.guesses))


def ask(
    grammar: Scorer,
    sentences: Sentences,
    budget: int,
    *,
    out: PathLike | None = None,
    whole_sentences: bool = False,
    max_length: int = 100,
    **options: Any,
) -> list[Question]:
    """Choose the brackets whose checking should teach `grammar` most, by doubt and variety.

    Args:
        grammar: A grammar of any kind.
        sentences: The text to ask about, and all the trees and answers so far. Copies of a sentence
            count as one, and their answers guide its parse. No full tree is asked about, and no
            span that has an answer.
        budget: The most brackets to ask about.
        out: A file of questions to write. It must be new, so that no answer is overwritten.
        whole_sentences: Ask about all the brackets of a sentence, or none.
        max_length: Skip longer sentences.
        **options: They go to `confidences`.

    Returns:
        The questions, in the order of `sentences`. They repeat no earlier answer, so training on
        the files of all rounds counts each answer once.
    """
    if isinstance(budget, bool) or not isinstance(budget, int) or budget < 1:
        raise ConfigError(f"The budget is {budget!r}. Give a number of brackets, 1 or more.")
    if out is not None:
        require_new_file(out)
    numbered = enumerate(as_sentences(sentences), 1)
    pool = unfinished([s if s.source else replace(s, source=f"sentence {n}") for n, s in numbered])
    has_labels = bool(grammar.labeller) or not grammar.is_induced
    candidates = (
        _Candidate(position, found.parse.sentence, group)
        for position, found in enumerate(_parsed(grammar, pool, max_length=max_length, **options))
        for group in _groups(found, pool[position].answered, whole_sentences)
        if len(group) <= budget and max(map(_doubt, group)) > _CERTAIN
    )
    shortlist = heapq.nlargest(_SHORTLIST * budget, candidates, key=lambda each: each.doubt)
    asked: dict[int, list[BracketPosterior]] = defaultdict(list)
    for position, _, guesses in _varied(shortlist, budget):
        for guess in guesses:
            is_named = has_labels and guess.label != NAMELESS
            asked[position].append(guess if is_named else guess._replace(label=None))
    questions = [
        Question(
            rebracketed(pool[position].sentence, ()),
            tuple(sorted(guesses, key=lambda guess: (guess.start, -guess.end))),
        )
        for position, guesses in sorted(asked.items())
    ]
    if not questions:
        cure = "Raise the budget, or give" if whole_sentences else "Give"
        raise CorpusError(
            "There is nothing to ask: each sentence is answered, too long or unparsed, or its "
            f"brackets are certain. {cure} more text."
        )
    if out is not None:
        require_new_file(out)  # Parsing may have taken hours.
        write_file(out, questions_text(questions))
    return questions


def questions_text(questions: Iterable[Question]) -> str:
    """Return the text of a file of questions."""
    return format_questions(
        (sentence, [Bracket(*guess[:3]) for guess in guesses]) for sentence, guesses in questions
    )


def require_new_file(path: PathLike) -> None:
    if Path(path).is_file() and Path(path).stat().st_size:
        raise ConfigError(f"{path} exists, and may hold answers. Name a new file for each round.")


def _parsed(grammar: Scorer, pool: Sequence[Unfinished], **options: Any) -> Iterator[Confidence]:
    for start in range(0, len(pool), _PART):
        part = [each.sentence for each in pool[start : start + _PART]]
        yield from confidences(grammar, part, respect_brackets=True, **options)


def _groups(
    found: Confidence, answered: frozenset[Span], whole: bool
) -> list[tuple[BracketPosterior, ...]]:
    """Return what could be asked of one parse. Of a unary chain, that is its least sure label."""
    by_span = {guess[:2]: guess for guess in sorted(found.brackets, key=_doubt)}
    guesses = tuple(guess for span, guess in by_span.items() if span not in answered)
    return [guesses] if whole and guesses else [(guess,) for guess in guesses]


def _doubt(guess: BracketPosterior) -> float:
    return 1 - guess.probability


def _features(tree: Sentence, guess: BracketPosterior) -> tuple[Hashable, ...]:
    """Describe a guess. Two that share many features would teach the same thing."""
    start, end, label, _ = guess
    words = ("", *tree.words, "")
    tags = ("", *(tree.tags or tree.words), "")
    return (
        ("sentence", tree.words),
        ("inside", label, tags[start + 1], tags[end]),
        ("outside", label, tags[start], tags[end + 1]),
        ("first", label, words[start + 1]),
        ("last", label, words[end]),
    )


def _varied(candidates: Sequence[_Candidate], budget: int) -> Iterable[_Candidate]:
    """Greedily take the most doubt for each bracket, discounted by the likeness to those taken.

    A worth can only fall, so it is computed again only when it reaches the top (Minoux's rule).
    """
    taken: Counter[Hashable] = Counter()

    def worth(candidate: _Candidate) -> float:
        return fmean(
            _doubt(guess) * fmean(1 / (1 + taken[f]) for f in _features(candidate.tree, guess))
            for guess in candidate.guesses
        )

    heap = [(-worth(candidate), at) for at, candidate in enumerate(candidates)]
    heapq.heapify(heap)
    while heap and budget:
        at = heapq.heappop(heap)[1]
        candidate = candidates[at]
        if len(candidate.guesses) > budget:
            continue
        if heap and (entry := (-worth(candidate), at)) > heap[0]:
            heapq.heappush(heap, entry)
            continue
        budget -= len(candidate.guesses)
        taken.update(f for guess in candidate.guesses for f in _features(candidate.tree, guess))
        yield candidate
