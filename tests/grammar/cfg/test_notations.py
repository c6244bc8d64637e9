import nltk
import pytest

import grammar_torch as gt
from grammar_torch.errors import GrammarError

FEATURES = "% start S\nS -> NP[NUM=?n] VP[NUM=?n]\nNP[NUM=sg] -> 'it'\nVP[NUM=sg] -> 'rings'"


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (FEATURES, ":2: .*feature grammar"),
        ("S[-INV] -> NP VP", "feature grammar"),
        ("S -> NP V[+AUX]", "feature grammar"),
        ('<s> ::= <np> <vp>\n<np> ::= "it"', "BNF"),
        ('s = np , vp ;\nnp = "it" ;', "EBNF"),
        ("S -> NP VP PP*", "EBNF's operators"),
        ("NP -> (Det) N", "EBNF's operators"),
        ("%token IT\n%%\ns : np vp ;", "Yacc"),
        ("grammar Bells;\ns : np vp ;", "ANTLR"),
        ('start: np vp\nnp: "it"\n%import common.WS', "Lark"),
        ("S <- NP VP / VP", "parsing expression"),
        ("#JSGF V1.0;\ngrammar a;\npublic <s> = it rings;", "JSGF"),
        ('<?xml version="1.0"?>\n<grammar root="s"/>', "XML"),
        ('{"<s>": ["<np> <vp>"]}', "JSON"),
        ("s --> np, vp.\nnp --> [it].", "DCG"),
        ("1.0 S --> NP VP", "weights first"),
        ("1\tROOT\tS .", "weights first"),
        ("S_0 -> NP_0 VP_1 2.5E-4", "bare weights"),
        ("S --> NP VP", "another arrow"),
        ("[X] ||| a [X,1] ||| ein [X,1] ||| 0.5", "synchronous"),
        (":- S, NP\nit => NP\nrings => S\\NP", "categorial"),
        ("'rings' -> 'it' | 'bell'", "dependency"),
        ("(S (NP it) (VP rings))", "trees"),
    ],
)
def test_another_notation_is_named(text, reason):
    with pytest.raises(GrammarError, match=f"{reason}.*cannot be read"):
        gt.from_nltk(text)


def test_nltks_own_feature_grammar_is_refused():
    with pytest.raises(GrammarError, match="feature grammar"):
        gt.from_nltk(nltk.grammar.FeatureGrammar.fromstring(FEATURES))


def test_a_slip_is_not_taken_for_another_notation():
    with pytest.raises(GrammarError, match=r":2: \[0,5\] is not a weight"):
        gt.from_nltk("1 -> '::=' 2 # a ||| b\n2 -> 'a' [0,5]")
