"""Plain lists, tuples, arrays and `nltk.Tree`s give what our own classes give."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import CorpusError

CORPUS = gt.toy_treebank(30).filter_length(max_length=10)
TEXT = gt.Corpus.from_tokens([sentence.words for sentence in CORPUS])
CHUNKS = gt.extract_patterns(CORPUS, "base-np")
QUICK = {"restarts": 1, "iterations": 1, "progress": False}


def written(sentences, format="jsonl"):
    gt.write_corpus(sentences, file := io.StringIO(), format)
    return file.getvalue()


def induced(sentences=CORPUS, **options):
    return gt.induce(sentences, 2, 0, **QUICK, **options)


OF_ANY_CORPUS = {
    "Corpus": gt.Corpus,
    "write_corpus": written,
    "format_sentence": lambda given: gt.corpus.format_sentence(given[0], "jsonl"),
    "baseline": lambda given: gt.baseline(given, "right"),
    "bracketing_scores": lambda given: gt.bracketing_scores(given, given),
    "unlabelled_f1": lambda given: gt.unlabelled_f1(given, given),
    "compare_brackets": lambda given: gt.compare_brackets(given, given).as_dict(),
    "evalb": lambda given: gt.evalb(given, given),
    "TextPrior": lambda given: gt.TextPrior.from_text(given).heads,
    "induce": lambda given: induced(given, valid=given).log_probabilities(given)[0],
    "CorpusDataModule": lambda given: gt.CorpusDataModule(given).vocabulary,
}
OF_TREES = {
    "recall_by_label": lambda given: gt.evaluation.recall_by_label(given, given),
    "treebank_grammar": lambda given: gt.treebank_grammar(given).parse_all(given),
    "evaluate": lambda given: gt.evaluate(induced(), given, treebank=given).as_dict(),
    "train_labeller": lambda given: gt.train_labeller(induced(), given).labels,
    "check_grammar": lambda given: gt.testing.check_grammar(induced(), given),
    "teacher": lambda given: induced(teacher=given, brackets="none").parse(CORPUS[0]),
    "teachers": lambda given: induced(teacher=[given, given], brackets="none").parse(CORPUS[0]),
    "sums": lambda given: (CORPUS[:1] + given, given + CORPUS[:1]),
    "cluster_brackets": lambda given: gt.cluster_brackets(given).labelled,
    "extract_patterns": lambda given: gt.extract_patterns(given, "base-np"),
    "chunk_scores": lambda given: gt.chunk_scores(given, given).as_dict(),
    "chunk_corpus": lambda given: gt.train_chunker(CHUNKS).chunk_corpus(given),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", OF_ANY_CORPUS | OF_TREES)
def test_a_list_of_trees_or_of_token_lists_is_a_corpus(name):
    call = (OF_ANY_CORPUS | OF_TREES)[name]
    assert call([sentence.to_tree() for sentence in CORPUS]) == call(CORPUS)
    if name in OF_ANY_CORPUS:
        assert call([list(sentence.words) for sentence in TEXT]) == call(TEXT)


def test_a_chunker_takes_trees_and_plots_take_arrays_and_parses():
    settings, trees = gt.train_chunker(CHUNKS).settings, [each.to_tree() for each in CHUNKS]
    assert gt.Chunker(trees, settings).corpus == CHUNKS
    figure = gt.plots.plot_span_marginals(np.full((3, 3), 0.25), ["a", "b"])
    assert figure.axes[0].images[0].get_array()[0, 1] == 0.25
    assert gt.plots.plot_tree(gt.grammar.Parse(CORPUS[0])).axes[0].texts


def test_tagged_pairs_and_arrays_of_words_are_sentences():
    given = [[("dogs", "NNS"), ("bark", "VBP")], np.array(["dogs", "bark"])]
    words = "dogs", "bark"
    assert list(gt.Corpus(given, "words")) == [
        gt.Sentence(words, ("NNS", "VBP")),
        gt.Sentence(words),
    ]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("trees.mrg", "read_corpus"),
        (["dogs bark"], "str.split"),
        (CORPUS[0], "not one Sentence"),
        (CORPUS[0].to_tree(), "not one Tree"),
        ([[1, 2]], "not a string"),
        ([{"words": ["a"]}], "sentence 1 is"),
    ],
)
def test_what_is_no_corpus_is_refused(given, message):
    for call in gt.Corpus, written, lambda given: gt.evalb(given, given):
        with pytest.raises(CorpusError, match=message):
            call(given)


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor, lambda x: [*torch.tensor(x)]])
def test_brackets_spans_and_indices_may_be_lists_or_arrays(convert):
    spans = convert([(1, 3), (0, 3)])
    sentence = gt.Sentence(["a", "b", "c"], None, spans, non_phrases=convert([(0, 1)]))
    brackets = gt.Bracket(0, 3), gt.Bracket(1, 3)
    assert written([sentence]) == written(
        [gt.Sentence(tuple("abc"), None, brackets, non_phrases=((0, 1),))]
    )
    nodes = [(0, 2, 1), (0, 1, 0), (1, 2, 1)]
    assert gt.Derivations.from_spans(convert([nodes])).spans == [nodes]
    for empty_label in None, 0:
        crf = gt.TreeCRF(torch.rand(1, 3, 3, 2), empty_label=empty_label)
        assert (
            crf.log_prob(convert([nodes]))
            == crf.log_prob([convert(nodes)])
            == crf.log_prob([nodes])
        )

    words = gt.Corpus(CORPUS[:3], "words")
    wanted = gt.Corpus([words[0], words[2]], "words")
    assert words[convert([0, -1])] == words[convert([True, False, True])] == wanted
    assert words[convert([2])[0]] == words[2]
    with pytest.raises(IndexError, match="index 3 is outside"):
        words[convert([0, 3])]
    assert gt.Sentence(("a",), is_full_tree=convert([True])[0]).is_full_tree is True
    for index in [True, False], [0.5]:
        with pytest.raises(CorpusError, match="Give"):
            words[convert(index)]


@pytest.mark.parametrize("brackets", [[(0, 3)], [(0, 2, 1)], [0, 2], "NP"])
def test_a_bad_plain_bracket_is_refused(brackets):
    with pytest.raises(CorpusError, match=r"here:1: .*bracket"):
        gt.Sentence(("a", "b"), None, brackets, "here:1")


def test_what_is_known_of_unbracketed_spans_survives_jsonl_and_preprocessing(tmp_path):
    words = "a", ",", "b", "c", "."
    known = gt.Sentence(words, is_full_tree=False, non_phrases=[(0, 3), (2, 5)])
    gt.write_corpus([known], path := tmp_path / "known.jsonl", "jsonl")
    (read,) = gt.read_corpus(path)
    assert read == known != replace(known, non_phrases=()) and not read.extras
    seen = gt.Preprocessing(drop_punctuation=True).apply(read)
    assert (seen.is_full_tree, seen.non_phrases) == (False, ((0, 2),))
    assert not gt.baseline([read], "right")[0].non_phrases
    for key in '"is_full_tree": "no"', '"non_phrases": [[0, 2]]':
        path.write_text(f'{{"words": ["a"], {key}}}')
        with pytest.raises(CorpusError, match=r"known\.jsonl:1"):
            gt.read_corpus(path)
