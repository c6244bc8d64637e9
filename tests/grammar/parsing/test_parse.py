import math
from collections import Counter

import pytest

from grammar_torch.corpus import Corpus, Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.palindromes import PALINDROME_GRAMMAR
from grammar_torch.errors import (
    ConfigError,
    CorpusError,
    GrammarError,
    GrammarTorchWarning,
    LimitError,
)
from grammar_torch.grammar import PCFG, Grammar, from_nltk, prune
from tests.grammar.examples import ENGLISH, all_trees, treebank

TABLE = PCFG.random(Vocabulary.build(["ab"]), 2, seed=1)
DECODERS = pytest.mark.parametrize("decode", ["viterbi", "mbr"])


def tag_grammar(**preprocessing):
    vocabulary = Vocabulary.build(sentence.tags for sentence in treebank())
    return PCFG.random(vocabulary, 3, preprocessing=Preprocessing("tags", **preprocessing))


@pytest.mark.parametrize("text", ["a", "ab", "abba", "babab"])
def test_decoders_agree_with_enumeration(text):
    trees = all_trees(TABLE.productions(), text)
    (ranked,) = TABLE.parse_all([list(text)], k_best=4)
    expected = [math.log(tree[0]) for tree in trees[:4]]
    assert [tree.log_probability for tree in ranked.k_best] == pytest.approx(expected, rel=1e-5)
    assert {t[1]: t[0] for t in trees}[str(ranked)] == pytest.approx(trees[0][0])

    mass = Counter()
    for weight, _, spans in trees:
        mass.update({span: weight for span in spans if span[1] - span[0] > 1})
    (safest,) = TABLE.parse_all([list(text)], decode="mbr", log_probabilities=True)
    most = max(sum(mass[span] for span in set(spans)) for _, _, spans in trees)
    assert sum(mass[span] for span in safest.sentence.spans) == pytest.approx(most)
    assert math.exp(safest.log_probability) == pytest.approx(sum(t[0] for t in trees), rel=1e-4)


@DECODERS
def test_results_do_not_depend_on_batching(decode):
    grammar = from_nltk(PALINDROME_GRAMMAR)
    sentences = [list(text) for text in ["abbaabbaabba", "a", "bb", "abab", "abba"]]
    together = [str(parse) for parse in grammar.parse_all(sentences, decode=decode)]
    assert together == [str(grammar.parse_all([each], decode=decode)[0]) for each in sentences]
    assert together[1:] == [
        "(NOPARSE (X a))",
        "(S (B b) (B b))",
        "(NOPARSE (X a) (X b) (X a) (X b))",
        "(S (A a) (C (S (B b) (B b)) (A a)))",
    ]


@DECODERS
def test_brackets_count_only_when_respected(decode):
    corpus = Corpus.from_tokens([list("abbab")] * 2, [[(0, 2), (2, 4)], [(1, 3), (3, 5)]])
    first, second = TABLE.parse_all(corpus, decode=decode)
    assert first.sentence == second.sentence
    parses = TABLE.parse_all(corpus, decode=decode, respect_brackets=True)
    for gold, parse in zip(corpus, parses, strict=True):
        assert set(gold.spans) < set(parse.sentence.spans)


@DECODERS
@pytest.mark.parametrize("drop_punctuation", [False, True])
def test_a_parse_has_the_inputs_own_words_and_tags(decode, drop_punctuation):
    grammar = tag_grammar(drop_punctuation=drop_punctuation)
    for gold, parse in zip(treebank(), grammar.parse_all(treebank(), decode=decode), strict=True):
        assert (parse.sentence.words, parse.sentence.tags) == (gold.words, gold.tags)
        assert parse.sentence.spans[0] == (0, len(gold))
        assert len(parse.sentence.brackets) == len(grammar.preprocessing.kept(gold)) - 1


def test_preprocessing_is_applied_and_undone():
    grammar = from_nltk("S -> N V | V\nN -> 'route' | 'aN'\nV -> 'ends'")
    grammar.preprocessing = Preprocessing("words", True, True, True)
    lines = ["“ A66 , ENDS .", "Ends !", "? !"]
    parses = grammar.parse_all([line.split() for line in lines])
    assert [str(parse) for parse in parses] == [
        "(S (PUNCT “) (N A66) (PUNCT ,) (V ENDS) (PUNCT .))",
        "(S (V Ends) (PUNCT !))",
        "(NOPARSE (X ?) (X !))",
    ]
    assert parses[2].failure == "only punctuation"


def test_one_token_makes_a_tree():
    assert str(tag_grammar().parse(["NN"])) == "(X0 NN)"
    assert str(tag_grammar().parse(Sentence(("dog",), ("NN",)))) == "(X0 (NN dog))"


def test_a_written_grammar_reads_the_layer_that_it_knows():
    sentence = Sentence(("it", "ran"), ("PRP", "VBD"))
    words = from_nltk("S -> N V\nN -> 'it'\nV -> 'ran'")
    tags = from_nltk("S -> N 'VBD'\nN -> 'PRP'")
    assert str(words.parse(sentence)) == "(S (N it) (V ran))"
    assert str(tags.parse(sentence)) == "(S (N (PRP it)) (VBD ran))"


def test_words_given_to_a_grammar_of_tags_are_warned_of():
    with pytest.warns(GrammarTorchWarning, match="never seen 3 of the 4 tokens.*reads tags"):
        assert len(tag_grammar().parse(["the", "dog", "ran", "."]).leaves()) == 4


def test_an_unseen_terminal_is_parsed_but_has_no_probability():
    grammar, tokens = from_nltk(ENGLISH), ["kim", "saw", "the", "gnu"]
    (parse,) = grammar.parse_all([tokens], log_probabilities=True)
    assert str(parse) == "(S (NP (Name kim)) (VP (V saw) (NP (Det the) (N gnu))))"
    assert (parse.fallback, parse.log_probability) == ("unseen terminal", -math.inf)
    assert grammar.parse_all([tokens], fallback=False)[0].failure == "no derivation"


@DECODERS
def test_a_pruned_grammar_falls_back_in_the_papers_order(decode):
    grammar = from_nltk("""
        S -> NP V [0.95] | V V [0.05]
        NP -> D N [1.0]
        D -> 'the' [1.0]
        N -> 'dog' [0.95] | 'gnu' [0.05]
        V -> 'ran' [1.0]""")
    lines = ["the dog ran", "the gnu ran", "the dog", "ran ran", "the the"]
    parses = prune(grammar, threshold=0.1).parse_all(map(str.split, lines), decode=decode)
    assert [(parse.fallback, str(parse)) for parse in parses] == [
        (None, "(S (NP (D the) (N dog)) (V ran))"),
        ("unseen terminal", "(S (NP (D the) (N gnu)) (V ran))"),
        ("any start", "(NP (D the) (N dog))"),
        ("unpruned grammar", "(S (V ran) (V ran))"),
        (None, "(NOPARSE (X the) (X the))"),
    ]
    with pytest.raises(GrammarError, match="'the dog': no derivation"):
        grammar.parse(["the", "dog"])


def test_long_sentences_are_refused_or_passed_over():
    sentences = [list("ab"), list("ab" * 3000)]
    with pytest.raises(LimitError, match=r"sentence 2 has 6,000 tokens.*--max-length"):
        TABLE.parse_all(sentences)
    short, long = TABLE.parse_all(sentences, max_length=2, log_probabilities=True)
    assert (short.failure, long.failure, long.log_probability) == (None, "too long", None)
    assert long.sentence.words == tuple(sentences[1])


@DECODERS
def test_an_empty_sentence_fails_alone(decode):
    first, empty, last = TABLE.parse_all(
        [["a"], [], ["a", "b"]], decode=decode, log_probabilities=True
    )
    assert (empty.failure, str(empty), empty.log_probability) == ("empty", "(NOPARSE)", -math.inf)
    assert empty._repr_svg_() is None
    assert [first, last] == TABLE.parse_all(
        [["a"], ["a", "b"]], decode=decode, log_probabilities=True
    )
    assert [parse.failure for parse in TABLE.parse_all([[]], decode=decode)] == ["empty"]


@pytest.mark.filterwarnings("error")
def test_a_tree_warns_only_if_it_is_a_guess():
    grammar = from_nltk("S -> N V\nN -> 'cats'\nV -> 'purr'")
    known = grammar.parse(["cats", "purr"])
    with pytest.warns(GrammarTorchWarning, match="'cats hum'.*unseen terminal") as seen:
        assert grammar.parse(["cats", "hum"])[0] == known[0]
    assert seen[0].filename == __file__


def test_misuse_is_named():
    with pytest.raises(CorpusError, match="list of tokens"):
        TABLE.parse("a b")
    with pytest.raises(CorpusError, match="no tokens"):
        TABLE.parse([])
    with pytest.raises(CorpusError, match="sentence 2 has no tokens"):
        TABLE.log_probabilities([["a"], []])
    for options in [{"decode": "best"}, {"k_best": 0}, {"k_best": 2, "decode": "mbr"}]:
        with pytest.raises(ConfigError):
            TABLE.parse_all([["a"]], **options)


class Skewed(Grammar):
    """Its own marginals and its own bound, as an ensemble and a latent vector have."""

    likelihood_is_bound = True

    def forward(self, tokens, lengths):
        assert not self.training
        return TABLE(tokens, lengths)

    def posterior(self, *batch):
        posterior = super().posterior(*batch)
        posterior.span_marginals[:, 1, 3] = 100
        return posterior

    def log_probability(self, *batch):
        return super().log_probability(*batch) - 1


def test_a_subclass_decides_its_marginals_and_its_likelihood():
    grammar = Skewed(TABLE.vocabulary, TABLE.symbols, decoder="mbr")
    (parse,) = grammar.parse_all([list("abba")], log_probabilities=True)
    assert (1, 3) in parse.sentence.spans
    assert parse.log_probability == pytest.approx(TABLE.log_probabilities([list("abba")]) - 1)
    assert grammar.training
    with pytest.raises(GrammarError, match="no one table"):
        prune(grammar, threshold=0.1)


def test_a_grammar_learned_from_lines_of_tags_reads_the_tags_of_a_treebank():
    grammar = from_nltk("S -> 'PRP' V\nV -> 'VBD'")
    grammar.preprocessing = Preprocessing("words")
    assert (
        str(grammar.parse(Sentence(("it", "ran"), ("PRP", "VBD")))) == "(S (PRP it) (V (VBD ran)))"
    )


def test_a_very_long_sentence_is_parsed_within_its_brackets(limit_memory):
    # Room for the brackets' chart, and not for a full one.
    limit_memory(10**8)
    [gold] = Corpus.from_tokens([["a"] * 600]).with_brackets("right")
    grammar = PCFG.random(Vocabulary(["a"]), 3)
    long, short = grammar.parse_all([gold, ["a", "a"]], respect_brackets=True)
    assert (long.sentence.spans, short.sentence.spans) == (gold.spans, [(0, 2)])
    longer = Corpus.from_tokens([["a"] * 2000]).with_brackets("right")
    with pytest.raises(LimitError, match="sentence 1, with 2,000 tokens"):
        grammar.parse_all(longer, respect_brackets=True, decode="mbr")
