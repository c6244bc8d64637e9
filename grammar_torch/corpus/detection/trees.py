"""Tell labelled trees from bare brackets, and both from text that holds parentheses.

`(DT (JJ NN))` has the shape of a Penn tree, so shape cannot decide. What does is whether the
symbols that follow a "(" form a vocabulary of their own, apart from the tokens.
"""

import re
from collections import Counter
from collections.abc import Callable

from grammar_torch.corpus.formats.bare import are_inline
from grammar_torch.corpus.formats.blocks import balance
from grammar_torch.corpus.formats.document import Document, even_sample, share
from grammar_torch.corpus.formats.labels import sure_labels
from grammar_torch.corpus.formats.penn import TRACE, node_fields, without_code
from grammar_torch.corpus.formats.prose import looks_untokenised
from grammar_torch.corpus.tagsets import NO_TAG, PHRASE_LABELS, category, is_tag

_CORPUS_SEARCH = re.compile(r"\((ID\s[^()]*\)\s*\)\s*$|IP-MAT\b|ID-(LOCAL|CORPUS)\s)", re.MULTILINE)
_ITS_TRACES = re.compile(r"\*(?<=\s\*)(con|exp|arb|speaker|hearer)[*+]")
_LIKE_A_LABEL = re.compile(r"[^a-z]*[A-Z][^a-z]*([-+=:.].*)?|[\W_]+")
_PROSE = re.compile(r"(?<!\S)[:;]-?[()](?!\S)|(?<=[^\s()])\([^\s()]*\)")
_ASIDE = re.compile(r"(?<!\S)\( [^()]* \)(?!\S)")
_AMPLE = 30
_SYMBOL = re.compile(r"[()]|[^\s()]+")


def evident_treebank(document: Document) -> str | None:
    """The format, if a few trees from across the file are full of labels such as NP and VP."""
    blocks = document.tree_blocks
    census = _Census([text.strip() for _, text in even_sample(blocks, 5)])
    is_evident = census.phrase_heads.total() >= _AMPLE and census.has_known_labels()
    return census.labelled_format() if is_evident else None


def plausible_tree_formats(document: Document, sample: list[str]) -> list[str]:
    """The readings of a file that holds parentheses, and is in no other format."""
    formats = _by_census(document)
    is_mostly_loose = share(sample, lambda line: line[0] == "(") <= 0.5
    if document.options.tokenise:
        may_be_prose = "bare" in formats or (is_mostly_loose and "))" not in "".join(sample))
    else:
        may_be_prose = "bare" in formats and is_mostly_loose
    return ["bare", "text"] if may_be_prose and looks_untokenised(sample) else formats


def _inline_formats(document: Document, census: "_Census", bracketed: list[str]) -> list[str]:
    """The readings of labelled brackets among words, such as `(NP mice) ran` or `(AP Photo)`."""
    text = "\n".join(even_sample(bracketed, 200))
    if sure_labels(text) >= 0.05:
        # Tokenised text spaces its asides, as in `( PP 2A )`, and a typist seldom does.
        needed = 0.7 if all(map(_has_only_asides, bracketed)) else 0.3
        is_usual = len(bracketed) >= needed * len(document.tree_blocks)
        return ["untagged"] if is_usual else ["untagged", "text"]
    if census.has_known_labels() and any(map(str.isupper, census.heads)):
        return ["untagged"] if census.phrase_heads else ["untagged", "text"]
    return []


def _by_census(document: Document) -> list[str]:
    blocks = [text.strip() for _, text in document.tree_blocks]
    bracketed = [text for text in blocks if "(" in text or ")" in text]
    if not bracketed:
        return ["bare", "text"]
    if all(set(_PROSE.sub("", text)).isdisjoint("()") for text in bracketed):
        return ["text"]
    census = _Census(bracketed)
    whole_trees = sum(text[0] == "(" for text in bracketed) / len(bracketed)

    is_inline = are_inline(bracketed)
    if is_inline and not census.is_tagged_shape:
        if formats := _inline_formats(document, census, bracketed):
            return formats
    elif is_inline and not census.phrase_heads and sure_labels("\n".join(bracketed)) >= 0.5:
        return ["untagged"]
    is_prose = not whole_trees and not any(map(str.isupper, census.heads))  # As in `(top left)`.
    if census.has_known_labels() and not is_prose:
        return [census.labelled_format()]
    if not census.is_tagged_shape and sure_labels("\n".join(even_sample(bracketed, 200))) >= 0.05:
        return ["untagged"]
    expects_text = document.options.expects_text
    if expects_text and all(map(_has_only_asides, bracketed)):
        return ["text"]
    forks = not census.heads_stand_out() and _roots_fork(bracketed)
    if forks and len(bracketed) > 1:
        return ["bare"]
    if whole_trees >= 0.5 and census.has_own_labels():
        rivals = ["bare"] * (forks or is_inline)
        return [census.labelled_format(), *rivals]
    if whole_trees == 1 and len(bracketed) == len(blocks) and census.may_have_labels():
        return [census.labelled_format(), "bare"]
    if census.are_tags(census.tokens):
        return ["bare"]
    if _looks_bracketed(blocks, bracketed):
        return ["untagged", "bare"] if is_inline and census.heads_are_capitals() else ["bare"]
    return ["text"] if expects_text else ["bare", "text"]


def _roots_fork(trees: list[str]) -> bool:
    """Whether many trees open as `((the dog) (sees (a cat)))` does, with no label above a fork."""
    sample = even_sample(trees, 200)
    return sum(_unlabelled_children(tree) in (2, 3) for tree in sample) >= 0.2 * len(sample)


def _unlabelled_children(tree: str) -> int:
    """The number of children of a root that has no label; else 0."""
    if tree.startswith("( (") and not tree.endswith(" )"):
        return 0  # Spaced as a Penn writer does it, which leaves room for the missing label.
    symbols = _SYMBOL.findall(tree)
    depth = children = 0
    for symbol in symbols if symbols[:2] == ["(", "("] else ():
        children += depth == 1 and symbol != ")"
        depth += (symbol == "(") - (symbol == ")")
    return children


def _looks_bracketed(blocks: list[str], bracketed: list[str]) -> bool:
    """Prose has parentheses too, but seldom nested, around a whole line, or on most lines."""
    telling = sum(text[0] == "(" or "((" in text or "))" in text for text in bracketed)
    sound = sum(balance(text) == 0 for text in bracketed)
    is_common = len(bracketed) > max(2, len(blocks) / 2) and sound > 0.9 * len(bracketed)
    if 2 * len(bracketed) < len(blocks) and all(map(_has_only_asides, bracketed)):
        return False
    return telling >= 0.3 * len(bracketed) or is_common


def _has_only_asides(text: str) -> bool:
    """Whether the parentheses stand between spaces and do not nest, as in `( Applause )`."""
    return set(_ASIDE.sub("", text)).isdisjoint("()")


class _Census:
    """How often each symbol stands in each place, over a whole file."""

    def __init__(self, trees: list[str]) -> None:
        self._has_code = any("(CODE " in tree for tree in trees)
        if self._has_code:
            spoken = (without_code(tree).replace("()", "") for tree in trees)
            trees = [tree for tree in spoken if tree.strip("() \n")] or trees
        self._text = "\n".join(trees)
        self.phrase_heads: Counter[str] = Counter()  # first in a bracket that holds brackets
        self.leaf_heads: Counter[str] = Counter()  # first in a bracket that holds none
        self.tokens: Counter[str] = Counter()  # anywhere else
        self.leaf_widths: Counter[int] = Counter()
        self.loose_tokens = 0  # beside a bracket, where a tagged tree has none
        self.headless = -sum(tree[1:].lstrip().startswith("(") for tree in trees)
        for piece, count in Counter(self._text.split("(")[1:]).items():
            inside, closed, after = piece.partition(")")
            head, *rest = node_fields(inside) or [""]
            loose = after.replace(")", " ").split() if closed else rest
            self.loose_tokens += count * len(loose)
            for token in [*rest, *loose] if closed else rest:
                if token != head:
                    self.tokens[token] += count
            if not head:
                self.headless += count
            elif not closed:
                self.phrase_heads[head] += count
            elif rest and not TRACE.fullmatch(rest[0]):
                self.leaf_heads[head] += count
                self.leaf_widths[len(rest)] += count
        self.heads = self.phrase_heads or self.leaf_heads
        leaves = self.leaf_widths.total()
        self.branches = leaves - len(trees)
        self.is_tagged_shape = (
            self.loose_tokens <= 0.1 * leaves
            and max(self.leaf_widths[1], self.leaf_widths[2]) >= 0.75 * leaves
        )

    def has_known_labels(self) -> bool:
        """Whether the phrases are called NP, VP and the like, which are not also the tokens."""
        known = _share(self.heads, _is_phrase_label)
        return known >= 0.5 and _share(self.heads, self.tokens.__contains__) < 0.5

    def heads_stand_out(self) -> bool:
        """Whether what follows a "(" is spelt as labels or tags are, and the tokens are not."""
        heads = self.phrase_heads + self.leaf_heads
        return (
            NO_TAG in heads
            or _share(heads, lambda head: any(map(str.isdigit, head))) >= 0.8
            or (self.are_tags(self.leaf_heads) and not self.are_tags(self.tokens))
            or (_share(heads, _is_like_a_label) >= 0.8 and _share(self.tokens, str.isupper) <= 0.5)
        )

    def heads_are_capitals(self) -> bool:
        """Whether the brackets open as `(GENE p53 protein)` does, and the tokens differ."""
        capitals = _share(self.heads, lambda head: len(head) > 1 and head.isupper())
        return capitals >= 0.8 and _share(self.tokens, str.isupper) <= 0.5

    def has_own_labels(self) -> bool:
        """Whether labels of some other scheme are beyond reasonable doubt."""
        if self._heads_are_tokens():
            return False
        is_distinct = _share(self.phrase_heads + self.leaf_heads, _is_like_a_label) >= 0.8
        if not self.is_tagged_shape:
            stands_out = self._is_ample() or _share(self.tokens, str.isupper) <= 0.5
            return is_distinct and stands_out and self.headless <= 0
        has_tags = self.are_tags(self.leaf_heads) and not self.are_tags(self.tokens)
        # Bare brackets seldom keep the shape of a tagged tree once they branch.
        keeps_shape = self.branches > 1 and self.headless <= 0 and not self.loose_tokens
        return is_distinct or has_tags or keeps_shape or self._is_ample()

    def may_have_labels(self) -> bool:
        fits = (self.is_tagged_shape and not self.loose_tokens) or self._is_ample()
        return fits and self.headless <= 0 and not self._heads_are_tokens()

    def labelled_format(self) -> str:
        is_tagged = self.is_tagged_shape and not self._leaves_are_phrases()
        if not is_tagged and not self.are_tags(self.leaf_heads):
            return "untagged"
        has_foreign_code = self._has_code and not self.are_tags(self.leaf_heads)
        is_marked = _CORPUS_SEARCH.search(self._text) or _ITS_TRACES.search(self._text)
        return "psd" if has_foreign_code or is_marked else "penn"

    def _leaves_are_phrases(self) -> bool:
        """`(NP Old dogs)` is a phrase of two words, not a tag, a word and its lemma."""
        is_plain = self.leaf_widths.keys() <= {1} and not self.loose_tokens
        return not is_plain and _share(self.leaf_heads, _is_phrase_label) > 0.5

    def _is_ample(self) -> bool:
        """Whether so many heads never recur as tokens that it is no coincidence."""
        is_apart = _share(self.heads, self.tokens.get) < 0.05
        return is_apart and self.heads.total() >= _AMPLE and self.branches > 0

    def _heads_are_tokens(self) -> bool:
        # `(a (b (c (d e))))` as a Penn tree would be a tower of labels over one word.
        is_tower = self.branches <= 0 and self.phrase_heads.total() > 2 * self.leaf_heads.total()
        has_words = any(token[0].isalpha() for token in self.tokens)
        are_tags = self.are_tags(self.tokens) or (not has_words and bool(self.phrase_heads))
        return (
            (is_tower and self.is_tagged_shape)
            or (are_tags and self.are_tags(self.heads))
            or _share(self.heads, self.tokens.get) >= 0.5
        )

    @staticmethod
    def are_tags(symbols: Counter[str]) -> bool:
        """Punctuation is its own tag, so it is no evidence."""
        lettered = Counter({s: count for s, count in symbols.items() if s[0].isalpha()})
        return _share(lettered, is_tag) >= 0.7


def _is_like_a_label(symbol: str) -> bool:
    return len(symbol) < 100 and bool(_LIKE_A_LABEL.fullmatch(symbol))


def _is_phrase_label(symbol: str) -> bool:
    return category(symbol).upper() in PHRASE_LABELS


def _share(symbols: Counter[str], test: Callable[[str], object]) -> float:
    return sum(count for symbol, count in symbols.items() if test(symbol)) / (symbols.total() or 1)
