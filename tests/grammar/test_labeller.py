import math
from itertools import product

import pytest

from grammar_torch.corpus import Bracket, Corpus, Preprocessing, Vocabulary
from grammar_torch.errors import CorpusError, GrammarError
from grammar_torch.grammar import PCFG, from_nltk, load_grammar, prune, train_labeller
from grammar_torch.grammar.labeller import LEAF, Label, binary_nodes
from tests.grammar.examples import TREES, treebank


def induced(corpus, **preprocessing):
    vocabulary = Vocabulary.build(sentence.tokens(corpus.terminals) for sentence in corpus)
    preprocessing = Preprocessing(corpus.terminals, **preprocessing)
    return PCFG.random(vocabulary, 4, preprocessing=preprocessing)


@pytest.mark.parametrize("terminals", ["tags", "words"])
@pytest.mark.parametrize("drop_punctuation", [False, True])
def test_binarisation_is_undone_and_unary_chains_return(tmp_path, terminals, drop_punctuation):
    grammar = induced(treebank(terminals), drop_punctuation=drop_punctuation)
    grammar.labeller = train_labeller(grammar, treebank())
    prune(grammar, threshold=0).save(tmp_path / "g.safetensors")
    for each in (grammar, load_grammar(tmp_path / "g.safetensors")):
        assert [str(p) for p in each.parse_all(treebank(), respect_brackets=True)] == TREES
    assert str(grammar.parse_all(treebank(), labels=False)[0]).startswith("(X0 ")


def test_a_grammar_of_words_gets_tags_too():
    grammar = induced(treebank("words"))
    grammar.labeller = train_labeller(grammar, treebank())
    assert grammar.parse(["the", "dog", "ran"]).pos() == [
        ("the", "DT"),
        ("dog", "NN"),
        ("ran", "VBD"),
    ]


def test_the_papers_model_is_relative_frequency_given_the_children():
    brackets = [[(0, 2, "NP")]] * 3 + [[(0, 2, "ADVP")]]
    corpus = Corpus.from_tokens([["a", "b"]] * 4, brackets, [["DT", "NN"]] * 4)
    labeller = train_labeller(induced(corpus), corpus, use_symbols=False)
    pair = tuple(labeller.labels.index(Label(tag=tag)) for tag in ("DT", "NN"))
    found = {labeller.labels[n].phrases: p for n, p in labeller.probabilities(pair, ()).items()}
    assert found == {("NP",): 0.75, ("ADVP",): 0.25}
    assert 0 < sum(labeller.probabilities(pair[::-1], ()).values()) < 0.1


@pytest.mark.parametrize("use_symbols", [False, True])
@pytest.mark.parametrize("tags", ["PRP VBD .", "NN DT VBD", "<unk> JJ PRP"])
def test_dynamic_programming_finds_the_best_of_all_labellings(use_symbols, tags):
    grammar = induced(treebank())
    labeller = train_labeller(grammar, treebank(), use_symbols=use_symbols)
    spans = [(0, 3, "X0"), (0, 1, "X1"), (1, 3, "X2"), (1, 2, "X3"), (2, 3, "X1")]
    nodes = binary_nodes([Bracket(*span) for span in spans], labeller.symbols)
    ids = grammar.vocabulary.encode(tags.split())

    def factor(place, labels):
        node = nodes[place]
        pair = tuple(labels[child] for child in node.children) or (LEAF, ids[node.start])
        return labeller.probabilities(pair, node.context, place == 0)

    def probability(labels):
        return math.prod(factor(at, labels).get(label, 0) for at, label in enumerate(labels))

    everything = range(len(labeller.labels))
    choices = [everything if n.children else factor(at, ()) for at, n in enumerate(nodes)]
    best = max(map(probability, product(*choices)))
    assert probability(labeller.best_labels(nodes, ids, math.inf)) == pytest.approx(best, abs=0)
    assert best > 0


def test_the_induced_symbol_tells_apart_what_the_children_cannot():
    grammar = from_nltk("""
        S -> P V | V Q
        P -> A A
        Q -> A A
        A -> 'a'
        V -> 'v'""")
    grammar.is_induced = True
    brackets = [[(0, 3, "S"), (0, 2, "SBJ")], [(0, 3, "S"), (1, 3, "OBJ")]]
    corpus = Corpus.from_tokens([list("aav"), list("vaa")], brackets)
    shares = []
    for use_symbols in (False, True):
        labeller = train_labeller(grammar, corpus, use_symbols=use_symbols)
        leaf, subject = labeller.labels.index(Label()), labeller.labels.index(Label(("SBJ",)))
        context = (labeller.symbols["P"],) if use_symbols else ()
        shares.append(labeller.probabilities((leaf, leaf), context)[subject])
    assert shares[0] == 0.5 < shares[1]


def test_what_cannot_be_labelled_is_refused():
    with pytest.raises(GrammarError, match="labels of its own"):
        train_labeller(from_nltk("S -> 'a'"), treebank())
    with pytest.raises(CorpusError, match="no labelled phrases"):
        train_labeller(induced(treebank()), treebank().with_brackets("none"))
