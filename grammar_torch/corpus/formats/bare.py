"""Trees whose words have no tags: bare brackets, and labelled ones as in Penn's .prd files."""

import re
from functools import partial
from reprlib import repr as brief

from grammar_torch.corpus.brackets import Bracket, walk
from grammar_torch.corpus.formats.blocks import TreeBlocks, require_balance
from grammar_torch.corpus.formats.document import Document, ReadOptions, check_depth, share
from grammar_torch.corpus.formats.penn import TRACE, is_own_tag, trees_after_header
from grammar_torch.corpus.formats.tagged import SEPARATORS, split_tag
from grammar_torch.corpus.formats.text import protect_from_header, skip_header
from grammar_torch.corpus.formats.tokens import escape, split_fields, unescape
from grammar_torch.corpus.sentence import Sentence, keep_positions
from grammar_torch.corpus.tagsets import EMPTY_TAG, PHRASE_LABELS, category, is_tag
from grammar_torch.corpus.validation import Malformed

_BARE_CURE = "Balance the parentheses, give --format text if they are part of the text"
_LONE_LABEL = re.compile(r"(?<=[^(])\(\s*([^\s()]+)\s*\)")
_WRAPPED = re.compile(r"\n[^\s)]")


def read_bare(document: Document) -> list[Sentence]:
    blocks = list(TreeBlocks(document.tree_lines, has_comments=False, first=skip_header(document)))
    for line, text in blocks:
        if _WRAPPED.search(text):
            document.remark("Joined the lines of {} sentence(s) whose brackets stay open", line)
    return with_tags(document.parse(blocks, _parse_bare), only_familiar=True)


def read_untagged(document: Document) -> list[Sentence]:
    trees = trees_after_header(document)
    return with_tags(document.parse(trees, partial(_parse_untagged, document.options)))


def with_tags(sentences: list[Sentence], *, only_familiar: bool = False) -> list[Sentence]:
    """Split the words if all are word/TAG, as in NLTK's (S (NP the/DT dog/NN) barks/VBZ).

    Where no label says that the file is annotated, the tags must be familiar ones.
    """
    for separator in SEPARATORS:
        split = partial(split_tag, separator=separator)
        if all(split(word) and not s.tags for s in sentences for word in s.words):
            pairs = (zip(*filter(None, map(split, s.words)), strict=True) for s in sentences)
            tagged = [
                Sentence(words, tags, sentence.brackets, sentence.source)
                for sentence, (words, tags) in zip(sentences, pairs, strict=True)
            ]
            tags = [tag for sentence in tagged for tag in sentence.tags or ()]
            if (separator == "/" and not only_familiar) or share(tags, is_tag) > 0.5:
                return tagged
    return sentences


def format_bare(sentence: Sentence) -> str:
    parts = []
    for step in walk(sentence):
        if step is None:
            parts.append(")")
        else:
            gap = " " if parts and parts[-1] != "(" else ""
            parts += [gap, escape(sentence.words[step]) if isinstance(step, int) else "("]
    return protect_from_header("".join(parts))


def _parse_bare(text: str, source: str) -> list[Sentence]:
    require_balance(text, _BARE_CURE)
    words, brackets = scan(text, has_labels=False, has_loose_words=True)
    filled = tuple(bracket for bracket in brackets if bracket.start < bracket.end)
    if len(filled) < len(brackets):
        raise Malformed("a bracket is empty. Remove it, give --format text if it is text")
    return [Sentence(tuple(words), None, filled, source)]


def _parse_untagged(options: ReadOptions, text: str, source: str) -> list[Sentence]:
    require_balance(text)
    text = _LONE_LABEL.sub(
        lambda found: f" {found[1]} " if is_own_tag(found[1]) else found[0], text
    )
    words, brackets = scan(text, has_labels=True, has_loose_words=False)
    trees: list[list[Bracket]] = []
    for bracket in brackets:
        if bracket.start < bracket.end:
            if not trees or bracket.start >= trees[-1][0].end:
                trees.append([])
            trees[-1].append(bracket)
    sentences = [_untagged_sentence(words, tree, options, source) for tree in trees]
    return sentences or [Sentence(())]


def _untagged_sentence(
    words: list[str], tree: list[Bracket], options: ReadOptions, source: str
) -> Sentence:
    first, last, root = tree[0]
    name = str if options.keep_function_tags else category
    brackets = [Bracket(i - first, j - first, label and name(label)) for i, j, label in tree]
    if options.keep_empty_elements:
        return Sentence(tuple(words[first:last]), None, tuple(brackets), source)
    sentence = Sentence(tuple(words[first:last]), None, tuple(brackets[root is None :]), source)
    nulls = {
        start
        for start, end, label in brackets
        if label and _opens_with_null(label, sentence.words[start], end - start, len(sentence))
    }
    kept = [
        at
        for at, word in enumerate(sentence.words)
        if not (at in nulls or (word != "*" and TRACE.fullmatch(word)))
    ]
    return keep_positions(sentence, kept)


def _opens_with_null(label: str, word: str, width: int, length: int) -> bool:
    """Without tags, the empty elements 0 and * differ from those words only by where they stand."""
    if label == EMPTY_TAG:
        return True
    if word == "*":
        return width == 1 < length and category(label) in PHRASE_LABELS - {"S"}
    return word == "0" and (label.startswith("SBAR") or (label.startswith("WH") and width == 1))


def scan(text: str, *, has_labels: bool, has_loose_words: bool) -> tuple[list[str], list[Bracket]]:
    """The words, and the brackets in preorder, of balanced text. Loose words are in no bracket."""
    words: list[str] = []
    brackets: list[Bracket] = []
    unclosed: list[int] = []
    previous = ""
    for symbol in split_fields(text.replace("(", " ( ").replace(")", " ) ")):
        if symbol == "(":
            unclosed.append(len(brackets))
            brackets.append(Bracket(len(words), 0))
            check_depth(len(unclosed))
        elif symbol == ")":
            if not unclosed:
                cure = "Balance the parentheses" if has_labels else _BARE_CURE
                raise Malformed(f"a ')' comes before its '('. {cure}")
            place = unclosed.pop()
            brackets[place] = Bracket(brackets[place].start, len(words), brackets[place].label)
        elif has_labels and previous == "(":
            label, *rest = symbol.split(maxsplit=1)
            brackets[-1] = Bracket(len(words), 0, unescape(label))
            words += map(unescape, rest)
        elif not (unclosed or has_loose_words):
            raise Malformed(f"{brief(symbol)} stands outside any tree. Make it a # comment")
        else:
            words.append(unescape(symbol))
        previous = symbol
    return words, brackets
