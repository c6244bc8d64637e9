"""Bracket recall and precision, counted as Sekine and Collins's EVALB counts them."""

import logging
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.sentence import keep_positions, without_empty_elements
from grammar_torch.errors import CorpusError, warn
from grammar_torch.evaluation.evalb_params import Equivalence, EvalbParams
from grammar_torch.evaluation.evalb_report import EvalbReport, SentenceCounts, Status
from grammar_torch.evaluation.spans import (
    GivenParses,
    Gold,
    count_crossing,
    first_difference,
    in_step,
    place,
)
from grammar_torch.files.storage import PathLike

logger = logging.getLogger(__name__)

_ERRORS_SHOWN = 10
_QUOTES = ("'", '"', "/")  # The words that EVALB lets QUOTE_LABEL apply to.
_FUNCTION_TAGS = re.compile(r"[-=].*|(?<=.)[;{].*")  # The second kind is Keyaki's.


def evalb(
    gold: Gold, test: GivenParses, params: EvalbParams | PathLike | None = None
) -> EvalbReport:
    """Score `test` under `params`: an `EvalbParams`, a `.prm` file, or by default COLLINS.prm's.

    A parse of None is skipped, and one over other words is an error; neither enters the scores.
    Where parses are over the gold's tags, or bear tags of their own, the gold's tags say which
    tokens to delete. An induced grammar's labels are by default not compared.
    """
    gold, test = in_step(gold, test)
    parses = [parse for parse in test if parse]
    own_tags = _foreign(_tags(parses), _tags(gold))
    labels = _labels(parses)
    # Wrong labels are a parser's mistakes. Numbered ones, or none at all, are another alphabet.
    is_induced = own_tags or not labels or any(label[-1:].isdigit() for label in labels)
    own_labels = is_induced and _foreign(labels, _labels(gold))
    if params is None:
        params = EvalbParams(labelled=not own_labels)
    elif not isinstance(params, EvalbParams):
        params = EvalbParams.read(params)
    if own_labels and params.labelled:
        warn("The test trees do not use the gold's labels. Score with --unlabelled.")
    elif own_labels:
        logger.info("The test trees do not use the gold's labels: scoring is unlabelled.")

    scorer = _Scorer(params, own_tags)
    counts = tuple(scorer.count(n, *pair) for n, pair in enumerate(zip(gold, test, strict=True), 1))
    _report_left_out(counts, scorer.errors, params)
    return EvalbReport(counts, params)


def valid_counts(gold: Gold, test: GivenParses, params: EvalbParams) -> list[SentenceCounts]:
    """Count the valid sentences as `evalb` does, but each without regard to the others."""
    scorer, counts = _Scorer(params, False), []
    for number, (truth, parse) in enumerate(zip(*in_step(gold, test), strict=True), 1):
        scorer.own_tags = not (parse and parse.tags)
        counts.append(scorer.count(number, truth, parse))
    for error in scorer.errors:
        warn(f"{error}. It is left out of the scores.")
    return [each for each in counts if each.status is Status.VALID]


class _Scorer:
    """Counts one sentence at a time, and keeps the reason for each error."""

    def __init__(self, params: EvalbParams, own_tags: bool) -> None:
        self.params, self.own_tags = params, own_tags
        self.labels, self.words = Equivalence(params.equal_labels), Equivalence(params.equal_words)
        self.deleted = {name for label in params.delete_labels for name in self.labels.of(label)}
        self.errors: list[str] = []

    def count(self, number: int, gold: Sentence, test: Sentence | None) -> SentenceCounts:
        length = sum(tag not in self.params.delete_labels_for_length for tag in gold.tokens())
        test = test or Sentence(())
        spoken = without_empty_elements(gold)
        over_tags = test.words == spoken.tags != spoken.words
        follows_gold = over_tags or (self.own_tags and len(test) == len(spoken))
        if follows_gold:
            gold = spoken
        if over_tags:
            test = replace(test, words=gold.words, tags=test.tags or test.words)
        gold_kept, test_kept = self._kept(gold), self._kept(gold if follows_gold else test)
        if len(gold_kept) != len(test_kept) and self.params.quote_labels:
            for in_gold, in_test in self._misquoted(gold, test):
                gold_kept.add(in_gold)
                test_kept.add(in_test)
        mistagged = _mistagged(gold, test, gold_kept ^ test_kept)
        gold, test = self._trim(gold, gold_kept), self._trim(test, test_kept)
        if not test.words:
            return SentenceCounts(length, Status.SKIPPED, words=len(gold))
        if difference := self._difference(gold, test):
            self.errors.append(f"{place(number, gold, test)}: {mistagged or difference}")
            return SentenceCounts(length, Status.ERROR, words=len(gold))
        tags = zip(gold.tags or (), test.tags or (), strict=False)
        return SentenceCounts(
            length,
            Status.VALID,
            matched=self._matches(gold.brackets, test.brackets),
            gold=len(gold.brackets),
            test=len(test.brackets),
            crossing=count_crossing((b[:2] for b in test.brackets), gold.spans, len(gold)),
            words=len(gold),
            correct_tags=sum(found in self.labels.of(wanted) for wanted, found in tags),
        )

    def _kept(self, sentence: Sentence) -> set[int]:
        deleted_tags = self.params.delete_labels
        return {at for at, tag in enumerate(sentence.tokens()) if tag not in deleted_tags}

    def _misquoted(self, gold: Sentence, test: Sentence) -> Iterator[tuple[int, int]]:
        """The places of each quote that one tree deletes and the other keeps, as a possessive."""

        def tokens(sentence: Sentence) -> deque[tuple[int, bool, bool]]:
            """The place of each token that is kept or is a quote, and which of those it is."""
            kept, tags = self._kept(sentence), sentence.tokens()
            marks = (
                (at, at in kept, word in _QUOTES and tags[at] in self.params.quote_labels)
                for at, word in enumerate(sentence.words)
            )
            return deque(mark for mark in marks if mark[1] or mark[2])

        golds, tests = tokens(gold), tokens(test)
        while golds and tests:
            (in_gold, gold_keeps, gold_quotes), (in_test, test_keeps, test_quotes) = (
                golds[0],
                tests[0],
            )
            is_misquoted = gold_quotes and test_quotes and gold_keeps != test_keeps
            if is_misquoted:
                yield in_gold, in_test
            if is_misquoted or test_keeps or not gold_keeps:
                golds.popleft()
            if is_misquoted or gold_keeps or not test_keeps:
                tests.popleft()

    def _trim(self, sentence: Sentence, kept: set[int]) -> Sentence:
        """Delete the other tokens, then brackets by their bare labels."""
        if self.params.root_is_top:
            sentence = replace(sentence, brackets=_with_top_for_root(sentence))
        sentence = keep_positions(sentence, sorted(kept))
        brackets = (Bracket(i, j, _bare(label)) for i, j, label in sentence.brackets)
        return replace(sentence, brackets=tuple(b for b in brackets if b.label not in self.deleted))

    def _difference(self, gold: Sentence, test: Sentence) -> str:
        """Where the words part, or nothing if they are equal."""
        pairs = zip(gold.words, test.words, strict=False)
        words = tuple(
            wanted if found in self.words.of(wanted) else found for wanted, found in pairs
        )
        words += test.words[len(words) :]
        if words == gold.words:
            return ""
        return f"{first_difference(gold.words, words)}, deleted tokens aside"

    def _matches(self, gold: Sequence[Bracket], test: Sequence[Bracket]) -> int:
        """Give each gold bracket, in order, the first equal test bracket that is still free."""
        labelled = self.params.labelled
        free: dict[tuple[int, int, str | None], deque[int]] = defaultdict(deque)
        for position, (i, j, label) in enumerate(test):
            free[i, j, label if labelled else ""].append(position)
        matched = 0
        for i, j, label in gold:
            names = self.labels.of(label or "") if labelled else [""]
            if queues := [queue for name in names if (queue := free.get((i, j, name)))]:
                min(queues, key=lambda queue: queue[0]).popleft()
                matched += 1
        return matched


def _report_left_out(
    counts: Sequence[SentenceCounts], errors: list[str], params: EvalbParams
) -> None:
    skipped = [number for number, s in enumerate(counts, 1) if s.status is Status.SKIPPED]
    nothing_left = len(errors) + len(skipped) == len(counts)
    limit = max(_ERRORS_SHOWN, len(counts) // 2) if params.max_errors is None else params.max_errors
    if len(errors) > limit or (errors and nothing_left):
        cure = "" if nothing_left else f", or set MAX_ERROR above {limit} in a --params file"
        raise CorpusError(
            f"Gold and test differ in the tokens of {len(errors)} of {len(counts)} sentences. "
            f"The first is {errors[0]}. "
            f"Give parses of the gold's words or tags, in the same order{cure}."
        )
    messages = [f"{error}. It is left out of the scores." for error in errors[:_ERRORS_SHOWN]]
    if unshown := len(errors[_ERRORS_SHOWN:]):
        messages.append(f"So are {unshown} more sentences whose tokens differ.")
    if skipped:
        messages.append(
            f"{len(skipped)} of {len(counts)} sentences have no parse or no words to score, and "
            f"are left out of the scores. The first is sentence {skipped[0]}."
        )
    for message in messages:
        warn(message, stacklevel=3)


def _mistagged(gold: Sentence, test: Sentence, kept_in_one: set[int]) -> str:
    """Name the first token that only one tree deletes, if the trees differ just in their tags."""
    if not (kept_in_one and gold.words == test.words and gold.tags and test.tags):
        return ""
    at = min(kept_in_one)
    return (
        f"token {at + 1}, {gold.words[at]!r}, is tagged {gold.tags[at]!r} in gold and "
        f"{test.tags[at]!r} in test, and EVALB deletes only one of those tags"
    )


def _with_top_for_root(sentence: Sentence) -> tuple[Bracket, ...]:
    wrapper = Bracket(0, len(sentence), "ROOT")
    return tuple(b._replace(label="TOP") if b == wrapper else b for b in sentence.brackets)


def _bare(label: str | None) -> str:
    return _FUNCTION_TAGS.sub("", label or "")


def _tags(sentences: Iterable[Sentence]) -> list[str]:
    return [tag for sentence in sentences for tag in sentence.tags or ()]


def _labels(sentences: Iterable[Sentence]) -> list[str]:
    return [_bare(b.label) for sentence in sentences for b in sentence.brackets if b.label]


def _foreign(names: list[str], gold_names: list[str]) -> bool:
    """Whether fewer than half of `names` are among those that gold uses."""
    known = set(gold_names)
    return not names or 2 * sum(name in known for name in names) < len(names)
