"""The component in a real blank pipeline, against what the grammar itself gives."""

import pickle
import shutil
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

import nltk
import pytest
import spacy
from spacy.tokens import Doc, DocBin

import grammar_torch as gt
from grammar_torch.errors import ConfigError, CorpusError, GrammarError, GrammarTorchError

TREES = gt.toy_treebank(60)
TESTS = list(gt.toy_treebank(6, seed=1))
TEXT = " ".join(" ".join(each.words) for each in TESTS)
RULES = """
S -> NP VP [1.0]
NP -> 'we' [0.4] | 'bells' [0.4] | Q NP [0.1] | NP Q [0.1]
VP -> V NP [0.5] | V [0.5]
V -> 'ring' [1.0]
Q -> '``' [0.4] | "''" [0.4] | '(' [0.2]
"""


def pipeline(path, **config):
    nlp = spacy.blank("en")
    nlp.add_pipe("grammar_torch", config={"grammar": str(path), **config})
    return nlp


def strings(doc):
    return [sentence._.parse_string for sentence in doc.sents]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("spacy") / "toy.safetensors"
    gt.induce(TREES, grammar="treebank", iterations=2, progress=False).save(path)
    return path


@pytest.fixture(scope="module")
def expected(saved):
    return gt.load_grammar(saved).confidences([each.words for each in TESTS])


@pytest.fixture
def nlp(saved):
    return pipeline(saved)


@pytest.fixture
def rules(tmp_path):
    (path := tmp_path / "rules.txt").write_text(RULES)
    return path


def test_the_installed_entry_point_is_the_declared_one():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (installed,) = entry_points(group="spacy_factories", name="grammar_torch")
    assert installed.value == project["entry-points"]["spacy_factories"]["grammar_torch"]


def test_the_attributes_describe_the_grammars_own_tree(nlp, expected):
    def rebuilt(span):
        children = list(span._.children)
        assert all(child._.parent == span for child in children)
        below = [*map(rebuilt, children)] or [nltk.Tree.fromstring(span._.parse_string)]
        for label in reversed(span._.labels if children else ()):
            below = [nltk.Tree(label, below)]
        assert below[0] == nltk.Tree.fromstring(span._.parse_string)
        return below[0]

    for sentence, wanted in zip(nlp(TEXT).sents, expected, strict=True):
        assert sentence._.parse_string == str(wanted.parse)
        assert rebuilt(sentence) == wanted.parse.sentence.to_tree()
        assert (sentence._.parent, sentence._.parse_failure) == (None, None)
        found = [
            (span.start - sentence.start, span.end - sentence.start, label, pytest.approx(p))
            for span in sentence._.constituents
            for label, p in zip(span._.labels, span._.confidences, strict=True)
        ]
        assert found == list(map(tuple, wanted.brackets))
        assert [span[0] for span in sentence._.constituents if len(span) == 1] == list(sentence)
        assert sentence[-1]._.parent == sentence and sentence[-1]._.parse_string == "(. .)"


def test_a_span_without_a_node_is_an_error(nlp):
    doc = nlp(TEXT)
    end = next(doc.sents).end
    for span, message in (
        (doc[end - 1 : end + 1], "no constituent"),
        (nlp.make_doc("a b")[:], "no tree"),
    ):
        with pytest.raises(GrammarError, match=message):
            span._.get("labels")


def test_white_space_and_empty_documents(nlp, expected):
    docs = list(nlp.pipe(["", " \n", "\n " + TEXT.replace(" ", "  \n") + "\n\n"]))
    assert strings(docs[0]) == [] and strings(docs[1]) == [""]
    assert strings(docs[2]) == [*(str(each.parse) for each in expected), ""]
    assert (docs[2][0]._.labels, docs[2][0]._.parent) == ((), None)


def test_pipe_parses_documents_together(saved, expected, monkeypatch):
    nlp, sizes = pipeline(saved, confidences=False), []
    grammar = nlp.get_pipe("grammar_torch").grammar
    parse = grammar.parse_all
    monkeypatch.setattr(grammar, "parse_all", lambda s, **k: sizes.append(len(s)) or parse(s, **k))
    docs = list(nlp.pipe((" ".join(each.words) for each in TESTS), batch_size=4))
    assert sizes == [4, 2]
    assert [strings(doc) for doc in docs] == [[str(each.parse)] for each in expected]
    assert set(docs[0][:]._.confidences) == {None}


def test_a_saved_pipeline_needs_no_other_file(saved, expected, tmp_path):
    nlp = pipeline(copy := shutil.copy(saved, tmp_path))
    Path(copy).unlink()
    nlp.to_disk(tmp_path / "pipeline")
    copies = [
        spacy.load(tmp_path / "pipeline"),
        spacy.util.load_model_from_config(nlp.config).from_bytes(nlp.to_bytes()),
        pickle.loads(pickle.dumps(nlp)),
    ]
    for each in copies:
        assert strings(each(TEXT)) == [str(each.parse) for each in expected]


def test_trees_travel_with_their_documents(nlp):
    doc = nlp(TEXT)
    wanted, last = strings(doc), list(doc.sents)[-1]
    stored = DocBin(docs=[doc], store_user_data=True).to_bytes()
    (unpacked,) = DocBin(store_user_data=True).from_bytes(stored).get_docs(spacy.blank("en").vocab)
    assert strings(unpacked) == strings(Doc(nlp.vocab).from_bytes(doc.to_bytes())) == wanted
    assert list(unpacked.sents)[-1]._.confidences == last._.confidences
    assert strings(Doc.from_docs([doc, doc.copy()])) == wanted * 2
    assert strings(last.as_doc(copy_user_data=True)) == wanted[-1:]
    phrase = next(span for span in next(doc.sents)._.children if len(span) > 1)
    labels, start = phrase._.labels, phrase.start
    with doc.retokenize() as retokenizer:
        retokenizer.merge(phrase)
    assert (strings(doc), doc[start]._.labels) == (wanted, labels)


def test_given_boundaries_are_kept_and_failures_are_flat(rules):
    nlp = pipeline(rules, max_length=3)
    words = ["we", "ring", "we", "ring", "bells", "bells"]
    doc = Doc(nlp.vocab, words, sent_starts=[True, False, True, False, False, False])
    with pytest.warns(UserWarning, match="too long: 1"):
        good, bad = nlp(doc).sents
    assert (good._.parse_string, good[1]._.labels) == ("(S (NP we) (VP (V ring)))", ("VP",))
    assert (bad._.labels, bad._.parse_failure) == (("NOPARSE",), "too long")
    assert [child.text for child in bad._.children] == words[2:]


@pytest.mark.filterwarnings("error::grammar_torch.errors.GrammarTorchWarning")
def test_quotes_and_parentheses_reach_the_grammar_in_its_spelling(rules):
    (tree,) = map(nltk.Tree.fromstring, strings(pipeline(rules)('(we ring "bells"')))
    assert tree.leaves() == ["-LRB-", "we", "ring", '"', "bells", '"']
    assert [tag for _, tag in tree.pos()] == ["Q", "NP", "V", "Q", "NP", "Q"]


def test_a_grammar_of_tags_takes_the_taggers():
    nlp, gold = spacy.blank("en"), TESTS[0]
    component = nlp.add_pipe("grammar_torch")
    with pytest.raises(ConfigError, match="no grammar"):
        nlp("a")
    component.grammar = gt.induce(TREES, 4, restarts=1, iterations=2, progress=False)
    doc = Doc(nlp.vocab, list(gold.words), tags=list(gold.tags), pos=["X"] * len(gold))
    assert strings(nlp(doc)) == [str(component.grammar.parse_all([gold])[0])]
    with pytest.raises(CorpusError, match="Put a tagger"):
        nlp(TEXT)


def test_an_encoder_grammar(tiny_encoder, tmp_path):
    grammar = gt.EncoderGrammar(tiny_encoder, [("NP",), ("S", "VP")], hidden=8, depth=1).eval()
    grammar.save(tmp_path / "encoder.safetensors")
    pipeline(tmp_path / "encoder.safetensors").to_disk(tmp_path / "pipeline")
    doc = spacy.load(tmp_path / "pipeline")(TEXT)
    assert strings(doc) == list(map(str, grammar.parse_all([each.words for each in TESTS])))


def test_a_missing_file_is_named():
    with pytest.raises(GrammarTorchError, match="absent"):
        pipeline("absent.safetensors")("a")
