"""The names that common treebanks use, as evidence of what a symbol is."""

import re
from collections.abc import Sequence
from functools import lru_cache

EMPTY_TAG = "-NONE-"
# Stands where a format needs a tag and the sentence has none.
NO_TAG = "_"
# Treebanks spell a parenthesis by its name.
PARENTHESIS_NAMES = {"(": "-LRB-", ")": "-RRB-"}


def _names(listing: str) -> frozenset[str]:
    return frozenset(listing.split())


PUNCTUATION_TAGS = _names(
    ", . : `` '' -LRB- -RRB- -LCB- -RCB- -LSB- -RSB- HYPH NFP PUNCT PUNC PU $. $, $( $["
)
WORD_TAGS = _names(
    "CC CD DT EX FW IN JJ JJR JJS LS MD NN NNS NNP NNPS PDT POS PRP PRP$ RB RBR RBS RP SYM TO UH "
    "VB VBD VBG VBN VBP VBZ WDT WP WP$ WRB $ # "
    "ADJ ADP ADV AUX CCONJ DET INTJ NOUN NUM PART PRON PROPN SCONJ VERB"
)
PHRASE_LABELS = _names(
    "TOP ROOT S SBAR SBARQ SINV SQ ADJP ADVP CONJP FRAG NAC NML NP NX PP PRN PRT QP RRC UCP VP "
    "WHADJP WHADVP WHNP WHPP AP CP DP IP"
)

_EXAMPLES = (
    {"The": "DT", "dog": "NN", "barked": "VBD"},
    {"The": "DET", "dog": "NOUN", "barked": "VERB"},
)
#: The shape of a tag of any tag set: a capital and no lower case, or only punctuation.
LIKE_A_TAG = re.compile(r"[A-Z][^a-z]*|[\W_]+")
_CATEGORY = re.compile(r"[^-=][^-=;{]*")


@lru_cache(maxsize=2**12)
def category(label: str) -> str:
    """A phrase label without its function tags and indices: NP-SBJ-1 and NP=2 are NP.

    So are Keyaki's NP;*SBJ* and NP;{REFERENT}.
    """
    found = _CATEGORY.match(label)
    return found[0] if found else label


def is_empty_tag(tag: str) -> bool:
    """Some treebanks add the kind of a trace to its tag, as in -NONE-ABAR-WH-."""
    return tag.startswith(("-NONE", "-NULL-", "-EMPTY-"))


def tagged_example(tags: Sequence[str]) -> str:
    """How to write a sentence for a grammar whose terminals are `tags`, the commonest first."""
    known = {tag.upper() for tag in tags}
    fitting = (example for example in _EXAMPLES if known.issuperset(example.values()))
    if example := next(fitting, None):
        pairs = list(example.items())
    else:
        pairs = [("word", tag) for tag in tags if tag[0].isalpha()][:3]
    tagged = " ".join(f"{word}/{tag}" for word, tag in pairs)
    return (
        f"tagged text, as in `{tagged}`, or lines of tags, as in `{' '.join(t for _, t in pairs)}`"
    )


def is_tag(symbol: str) -> bool:
    """Whether a symbol is a Penn or Universal part of speech."""
    return symbol in WORD_TAGS or symbol in PUNCTUATION_TAGS
