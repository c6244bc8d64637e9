"""A small synthetic treebank, for examples and for trying the package without real data."""

from dataclasses import replace

from grammar_torch.corpus import Corpus
from grammar_torch.grammar import from_nltk, generate

TOY_ENGLISH = """\
S -> NP VP STOP [0.9] | PP COMMA NP VP STOP [0.1]
NP -> DT NN [0.3] | DT JJ NN [0.15] | NNS [0.1] | JJ NNS [0.1] | NNP [0.1] | PRP [0.1]
NP -> NP PP [0.15]
VP -> VBD NP [0.45] | VBD NP PP [0.2] | VBD PP [0.15] | VBD [0.05] | VBD SBAR [0.15]
PP -> IN NP [1.0]
SBAR -> THAT NP VP [1.0]
DT -> 'the' [0.5] | 'a' [0.3] | 'every' [0.2]
JJ -> 'old' [0.4] | 'green' [0.3] | 'quiet' [0.2] | 'small' [0.1]
NN -> 'dog' [0.2] | 'river' [0.2] | 'letter' [0.2] | 'garden' [0.2] | 'teacher' [0.2]
NNS -> 'birds' [0.4] | 'ships' [0.3] | 'children' [0.2] | 'maps' [0.1]
NNP -> 'Ada' [0.5] | 'Noam' [0.3] | 'Lisbon' [0.2]
PRP -> 'it' [0.6] | 'you' [0.4]
VBD -> 'saw' [0.4] | 'wrote' [0.3] | 'heard' [0.2] | 'knew' [0.1]
IN -> 'in' [0.4] | 'near' [0.3] | 'with' [0.2] | 'behind' [0.1]
THAT -> 'that' [1.0]
COMMA -> ',' [1.0]
STOP -> '.' [1.0]
"""
_PENN_TAGS = {"COMMA": ",", "STOP": "."}  # NLTK's grammar text cannot spell these as symbols.


def toy_treebank(count: int = 1000, seed: int = 0) -> Corpus:
    """Sample `count` tagged, labelled trees from `TOY_ENGLISH`. The terminals are the tags.

    As in English, PP attachment is ambiguous, so no parser can recover every tree.

    >>> sentence = toy_treebank(3)[0]
    >>> sentence.brackets[0].label, sentence.tags[-1]
    ('S', '.')
    """
    drawn = generate(from_nltk(TOY_ENGLISH), count, seed=seed)
    return Corpus(
        replace(sentence, tags=tuple(_PENN_TAGS.get(tag, tag) for tag in sentence.tokens("tags")))
        for sentence in drawn
    )
