"""Prose with typed phrases, such as `[NP The cells] didn't divide (see [NP Fig. 2]).`

The brackets are lifted out, and the rest is cut up as any prose is. Cutting changes only spaces and
the spelling of quotes, so a count of the other characters finds each bracket's place again.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain, pairwise

from grammar_torch.corpus.brackets import Bracket, first_crossing, in_preorder
from grammar_torch.corpus.formats import prose
from grammar_torch.corpus.formats.blocks import Block
from grammar_torch.corpus.formats.document import Document, sample_lines
from grammar_torch.corpus.formats.labels import is_familiar, listed_symbols
from grammar_torch.corpus.formats.square import has_own_notation
from grammar_torch.corpus.formats.text import skip_text_header
from grammar_torch.corpus.formats.typed import markup
from grammar_torch.corpus.origins import plain_spelling
from grammar_torch.corpus.sentence import Sentence
from grammar_torch.corpus.tagsets import category
from grammar_torch.corpus.validation import Malformed

_RARE = 10  # With more sentences than this to a phrase, the brackets may be the text's own.
_ESCAPED = re.compile(r"\\(?=[\[\]])")
_LOOSE_CAPITALS = re.compile(r"(?<![\w\[(:$-])[A-Z][A-Z_:$-]*(?!\w)")


def is_bracketed_prose(sample: list[str], square_readings: list[str]) -> bool:
    """Whether text that is to be tokenised has typed phrases. Tokenised trees stay as they are."""
    text = "\n".join(sample)
    if square_readings == ["square"]:
        return has_prose_tokens(sample)
    if "[" in text and (markup.has_sure_label(text) or markup.has_many_phrases(text)):
        return not has_own_notation(sample)
    return "(" in text and markup.has_round_phrases(sample) and markup.is_untokenised(sample)


def has_prose_tokens(sample: list[str]) -> bool:
    return markup.is_untokenised(sample) and not has_own_notation(sample)


def read_bracketed_prose(document: Document) -> list[Sentence]:
    first, evidence = skip_text_header(document), "\n".join(document.evidence)
    words = frozenset(_LOOSE_CAPITALS.findall(evidence))
    sample = sample_lines(document.evidence)
    has_round = "(" in evidence and markup.has_round_phrases(sample)
    blocks = document.filled_lines(first) if document.are_cells else _paragraphs(document, first)
    sentences = document.parse(blocks, partial(_parse, document, words, has_round))
    labels = {label for each in sentences for _, _, label in each.brackets}
    if new := {label for label in labels if label and not is_familiar(label)}:
        document.remark_on_file(
            f"Took {listed_symbols(new)} for labels. Put a space after a [ that a word follows"
        )
    if labels - {None} and (heads := {*chain.from_iterable(map(_doubtful_heads, sentences))}):
        document.remark_on_file(
            f"Took {listed_symbols(heads)} for words. Write a label in capitals, as in [NP a b]"
        )
    is_rare = _RARE * sum(len(each.brackets) for each in sentences) < len(sentences)
    # Unlike NP, labels such as VP are also abbreviations.
    is_doubtful = labels == {None} or (labels and is_rare and "NP" not in labels)
    if is_doubtful and not document.options.format:
        document.remark_on_file(
            "Took square brackets for phrases. If they belong to the text, give --format text"
        )
    return sentences


def _doubtful_heads(sentence: Sentence) -> Iterator[str]:
    """Yield the first words of unlabelled phrases that may have been meant as their labels."""
    for start, end, label in sentence.brackets:
        if not label and end - start > 1:
            first, second = sentence.words[start : start + 2]
            if first.istitle() and len(first) > 1 and (start or second.istitle()):
                yield first


def remark_on_phrases(document: Document) -> None:
    """Point out the brackets in plain prose that may have been meant as phrases."""
    for line, text in document.paragraphs():
        if "[" in text:
            kind = "Read {} square bracket(s) as text. If they mark phrases, give --format prose"
            _remark_on_pairs(document, kind, Block(line, text), markup.wordy_pairs(text))


def n_complete_lines(document: Document) -> int:
    """The lines up to the last that ends a sentence outside any bracket."""
    end = depth = 0
    for number, line in enumerate(document.lines, 1):
        depth = max(depth + line.count("[") - line.count("]"), 0) if line.strip() else 0
        if not depth and prose.ends_sentence(line.replace("]", "")):
            end = number
    return end


def _paragraphs(document: Document, first: int) -> Iterator[Block]:
    """Cut an unbalanced paragraph where sentences end, so that only the faulty part is refused."""
    for line, text in document.paragraphs(first):
        lines = text.split("\n")
        inner = () if markup.is_balanced(text) else enumerate(lines[:-1], 1)
        cuts = [end for end, each in inner if prose.ends_sentence(each)]
        for start, end in pairwise([0, *cuts, len(lines)]):
            yield Block(line + start, "\n".join(lines[start:end]))


def _remark_on_pairs(document: Document, kind: str, block: Block, pairs: list[markup.Pair]) -> None:
    line, counted = block.line, 0
    for pair in sorted(pairs):
        line, counted = line + block.text.count("\n", counted, pair.opener), pair.opener
        document.remark(kind, line)


def _parse(
    document: Document, words: Collection[str], has_round: bool, text: str, source: str
) -> list[Sentence]:
    """The sentences of one paragraph."""
    line = int(source.rpartition(":")[2] or 1) - document.lines_before
    pairs = markup.square_pairs(text, words, strict=True)
    kind = "Kept {} square bracket(s) as text. To make one a phrase, give it a label"
    _remark_on_pairs(document, kind, Block(line, text), [p for p in pairs if not p.is_phrase])
    pairs = [pair for pair in pairs if pair.is_phrase]
    text, phrases = _lifted(text, sorted(pairs + (markup.round_pairs(text) if has_round else [])))
    if not document.options.keep_function_tags:
        phrases = [
            each._replace(label=category(each.label)) if is_familiar(each.label or "") else each
            for each in phrases
        ]
    sentences, starts = [], [phrase.start for phrase in phrases]
    for (number, passage), start, end in _sentences(document, text, phrases):
        within = phrases[bisect_left(starts, start) : bisect_left(starts, end)]
        own = [Bracket(i - start, j - start, label) for i, j, label in within]
        sentences.append(_sentence(document, Block(line + number - 1, passage), own))
    return prose.with_typed_origins(sentences, text) if document.options.keep_origins else sentences


def _lifted(text: str, pairs: list[markup.Pair]) -> tuple[str, list[Bracket]]:
    """The text without `pairs`, and their spans in the characters of its `plain_spelling`."""
    cuts = sorted(cut for p in pairs for cut in ((p.opener, p.start), (p.closer, p.closer + 1)))
    pieces = [text[i:j] for (_, i), (j, _) in pairwise([(0, 0), *cuts, (len(text), 0)])]
    pieces = [_ESCAPED.sub("", piece) for piece in pieces]
    lengths = accumulate(len(plain_spelling(piece)) for piece in pieces)
    place = dict(zip((start for start, _ in cuts), lengths, strict=False))
    phrases = [Bracket(place[pair.opener], place[pair.closer], pair.label) for pair in pairs]
    if any(start == end for start, end, _ in phrases):
        raise Malformed("a bracket holds no words. Delete it")
    if first_crossing(phrases):
        raise Malformed("a round bracket crosses a square one. Make them nest")
    closers = {pair.closer for pair in pairs}
    for at, (start, _) in enumerate(cuts):
        if start not in closers:  # `[NP a][VP b]` has two words, and `([NP a])` has no space.
            pieces[at + 1] = " " * (start - 1 in closers) + pieces[at + 1].lstrip(" \t")
    return "".join(pieces), phrases


def _sentences(
    document: Document, text: str, phrases: list[Bracket]
) -> Iterator[tuple[Block, int, int]]:
    """Yield each sentence, with its span in plain characters. None ends inside a phrase."""
    starts = [phrase.start for phrase in phrases]
    reach = [0, *accumulate((phrase.end for phrase in phrases), max)]
    waiting: list[Block] = []
    start = end = 0
    for block in prose.sentence_blocks(replace(document, lines=text.split("\n"))):
        waiting.append(block)
        end += len(plain_spelling(block.text))
        if reach[bisect_left(starts, end)] <= end:
            yield Block(waiting[0].line, "\n".join(each.text for each in waiting)), start, end
            waiting, start = [], end


def _sentence(document: Document, block: Block, phrases: list[Bracket]) -> Sentence:
    """Tokenise `block`, and cut a token in two if a phrase ends inside it."""
    [sentence] = prose.parse_sentence(block.text, document.place(block.line))
    edges = sorted({edge for phrase in phrases for edge in phrase[:2]})
    text, done = plain_spelling(block.text), 0
    words: list[str] = []
    starts: list[int] = []
    for token in sentence.words:
        spelling = plain_spelling(token)
        # The tokeniser adds a stop after an abbreviation, and that takes up no characters.
        end = done + len(spelling) * text.startswith(spelling, done)
        last = end - token.endswith(".")  # In `[NP Acme Inc].` the stop stays with its word.
        cuts = edges[bisect_right(edges, done) : bisect_left(edges, last)]
        if cuts:
            document.remark("Cut {} word(s) in two, where a bracket stands inside", block.line)
        places = list(accumulate((len(plain_spelling(each)) for each in token), initial=done))
        for i, j in pairwise([0, *(bisect_left(places, cut) for cut in cuts), len(token)]):
            words.append(token[i:j])
            starts.append(places[i])
        done = end
    if phrases and done != len(text):
        raise Malformed("the brackets could not be placed among the tokens. Tokenise it by hand")
    moved = [Bracket(bisect_left(starts, i), bisect_left(starts, j), x) for i, j, x in phrases]
    brackets = in_preorder(each for each in moved if each.start < each.end)
    return replace(sentence, words=tuple(words), brackets=brackets)
