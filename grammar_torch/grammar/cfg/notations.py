"""Other tools' notations for grammars, known by sight so that an error gives the true reason."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from grammar_torch.errors import GrammarError

_EXAMPLE = "as in `S -> NP VP [1.0]`, with each terminal in quotes"
_REWRITE = f"Write each rule in NLTK's notation, {_EXAMPLE}"
_SPELL_OUT = f"Write each option and repetition as plain rules, {_EXAMPLE}"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LITERAL = re.compile(r"""(?<!\w)(?:"[^"]*"|'[^']*')""")
_LINES, _CHARACTERS = 200, 500


class Notation(NamedTuple):
    """A notation, and the `sign` that a line of it bears once its quoted terminals are emptied."""

    name: str
    cure: str
    sign: str


FEATURES = Notation(
    "a feature grammar",
    "Only context-free rules can: remove the features, or write each set of them into the "
    "symbols' names, as in NP_sg",
    r"^[\w/]+\[[^\]]*\]\S*\s*->|->.*\w\[\s*(?:[\w-]+\s*=|[-+?][^\W\d])|->.*/\?\w",
)
# The first that any line matches is named, so the more distinctive come first.
_NOTATIONS = (
    Notation("a grammar in XML", _REWRITE, r"^<(\?xml|grammar\b[^>]*=)"),
    Notation("JSON", _REWRITE, r'^[\[{]\s*(""\s*[:,]|[\[{]|$)'),
    Notation(
        "a file of trees",
        "Give a grammar here, or read one off the trees with treebank_grammar",
        r"^\(\s*\S*\s*\(",
    ),
    Notation("a grammar in JSGF", _SPELL_OUT, r"^(public\s+)?<[^<>]+>\s*=\s"),
    Notation("a grammar for Yacc or Bison", _REWRITE, r"^%(%|\{|token\b|left\b|right\b|union\b)"),
    Notation("a grammar for ANTLR", _SPELL_OUT, r"^((lexer|parser) )?grammar \w+ ?;"),
    Notation("a grammar in BNF or EBNF", _SPELL_OUT, r"^(<[^<>]+>|[\w-]+)\s*::?="),
    Notation("a synchronous grammar", f"Keep one side of it. {_REWRITE}", r" \|\|\| "),
    Notation("a lexicon of categorial grammar", _REWRITE, r"^:- \w+(, ?\w+)*$|^\S+ => \S*[/\\]"),
    Notation("a dependency grammar", _REWRITE, r'^""\s*->\s*""'),
    Notation("a Prolog DCG", _REWRITE, r"^[a-z]\w*(\(.*\))?\s*-->.*[.,]$"),
    FEATURES,
    Notation(
        "a list of rules with their weights first, as Johnson's, Eisner's and BitPar's are",
        f"Put each weight last and in square brackets, {_EXAMPLE}",
        rf"^{_NUMBER}\s+(?!->)\S+\s+\S",
    ),
    Notation(
        "a list of rules with bare weights, as the Berkeley parser's is",
        f"Put each weight in square brackets, {_EXAMPLE}",
        rf"^\S+\s+-+>\s.*\s(?=\S*[.eE]){_NUMBER}$|^\S+\s+-+>\s.*\s\({_NUMBER}\)$",
    ),
    Notation("a parsing expression grammar", _SPELL_OUT, r"^\w+\s*(<-|←)\s"),
    Notation("a grammar with another arrow", _REWRITE, r"^\w+\s*(--+>|=+>|⇒|⟶)\s"),
    Notation("a grammar for Lark, Yacc or ANTLR", _SPELL_OUT, r"^[?!]?\w+\s*:(\s|$)|^:\s"),
    Notation("a grammar in EBNF or ABNF", _SPELL_OUT, r"^[A-Za-z][\w-]*\s*=\s"),
    Notation(
        "a grammar with EBNF's operators",
        _SPELL_OUT,
        r'^\w+\s*->[^#]*([\w")][*+?](\s|$)|\s[({]\s*[\w"][^()]*[)}]|\s\[\s*[A-Za-z"][\w" ]*\])',
    ),
)


def foreign_notation(lines: Iterable[tuple[int, str]], name: str) -> GrammarError | None:
    """The error for numbered `lines` that are not NLTK's, if they are in a known notation."""
    plain = {at: _LITERAL.sub('""', line[:_CHARACTERS]) for at, line in islice(lines, _LINES)}
    for notation in _NOTATIONS:
        if number := next((at for at, line in plain.items() if re.search(notation.sign, line)), 0):
            return GrammarError(
                f"{name}:{number}: this looks like {notation.name}, which cannot be read. "
                f"{notation.cure}."
            )
    return None
