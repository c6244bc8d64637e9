from dataclasses import replace

import pytest

from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning
from grammar_torch.evaluation import EvalbParams, baseline, evalb
from tests.evaluation.trees import penn, spanned

GOLD = penn("(TOP (S (NP-SBJ-1 (PRP We)) (VP (VBD gave) (PRT (RP up)) (S (NP (-NONE- *)))) (. .)))")


def counts(gold, test, params=None):
    [sentence] = evalb([gold], [test], params).by_sentence
    return sentence.matched, sentence.gold, sentence.test, sentence.crossing


def test_what_is_deleted_and_what_is_equal():
    test = penn("(S (NP=2 (PRP We)) (VP (VBN gave) (ADVP (RP up)) (. .)))")
    [sentence] = evalb([GOLD], [test]).by_sentence
    assert sentence == (4, 0, 4, 4, 4, 0, 3, 2)
    assert counts(GOLD, test, EvalbParams(equal_labels=())) == (3, 4, 4, 0)
    assert counts(GOLD, test, EvalbParams(labelled=False, equal_labels=())) == (4, 4, 4, 0)


def test_repeated_brackets_match_once_and_cross_each():
    test = penn("(S (S (X (X (PRP We) (VBD gave))) (RP up) (. .)))")
    assert counts(GOLD, test) == (1, 4, 4, 2)


def test_equal_labels_are_not_transitive():
    params = EvalbParams(equal_labels=(("A", "B"), ("B", "C")))
    a, b, c = (penn(f"({label} (T x) (T y))") for label in "ABC")
    assert [counts(a, test, params)[0] for test in (a, b, c)] == [1, 1, 0]


@pytest.mark.parametrize("tokens", ["PRP VBD RP .", "We gave up ."])
def test_an_induced_grammars_parse(tokens):
    test = penn("(X0 (X1 (X2 {}) (X3 (X4 {}) (X5 {}))) (X6 {}))".format(*tokens.split()))
    report = evalb([GOLD], [test])
    assert not report.params.labelled
    assert (report.recall, report.precision) == (50, pytest.approx(100 * 2 / 3))
    with pytest.warns(GrammarTorchWarning, match="--unlabelled"):
        assert evalb([GOLD], [test], EvalbParams()).f1 == 0


def test_a_treebank_grammars_parse_of_tags_is_labelled():
    test = penn("(S (NP (PRP PRP)) (NP (VBD VBD) (RP RP)) (. .))")
    assert counts(GOLD, test) == (2, 4, 3, 0)


def test_a_mark_that_is_tagged_as_a_word_is_named_as_the_cause():
    mistagged = replace(GOLD, tags=(*GOLD.tags[:-1], "NN"), source="sentence 2")
    cause = "^sentence 2: token 5, '.', is tagged '.' in gold and 'NN' in test"
    with pytest.warns(GrammarTorchWarning, match=cause):
        assert evalb([GOLD] * 2, [GOLD, mistagged]).summary.error_sentences == 1


def test_errors_are_named_and_left_out_until_there_are_too_many():
    wrong = penn("(S (PRP We) (VBD gave) (RP in) (. .))")
    with pytest.warns(GrammarTorchWarning, match="sentence 2: token 3 is 'up' in gold and 'in'"):
        summary = evalb([GOLD] * 2, [GOLD, wrong]).summary
    assert (summary.error_sentences, summary.valid_sentences, summary.f1) == (1, 1, 100)
    with pytest.raises(CorpusError, match="1 of 1 sentences"):
        evalb([GOLD], [wrong])
    with pytest.raises(CorpusError, match="MAX_ERROR above 0"):
        evalb([GOLD] * 2, [GOLD, wrong], EvalbParams(max_errors=0))
    with pytest.raises(CorpusError, match="11 of 12 sentences"):
        evalb([GOLD] * 12, [GOLD, *[wrong] * 11])
    with pytest.warns(GrammarTorchWarning) as caught:
        assert evalb([GOLD] * 30, [GOLD] * 18 + [wrong] * 12).summary.error_sentences == 12
    assert len(caught) == 11 and "2 more" in str(caught[-1].message)


def test_5000_tokens():
    [right], [left] = (baseline([spanned("a" * 5000)], kind) for kind in ("right", "left"))
    assert counts(right, left) == (1, 4999, 4999, 4998)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_parameter_file(tmp_path, encoding):
    lines = ["## a comment", "DEBUG 0", " LABELED\t0  # why", "", "CUTOFF_LEN 7", "MAX_ERROR 3"]
    lines += ["DELETE_LABEL #", "DELETE_LABEL ''", "EQ_WORD é e", "EQ_LABEL A B"]
    (tmp_path / "p.prm").write_bytes("\r\n".join(lines).encode(encoding))
    expected = EvalbParams(False, 7, 3, ("#", "''"), (), (("A", "B"),), (("é", "e"),))
    assert EvalbParams.read(tmp_path / "p.prm") == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("LABELLED 1", "not an EVALB setting"),
        ("CUTOFF_LEN forty", "whole number"),
        ("EQ_LABEL ADVP", "two values"),
        ("DELETE_LABEL , .", "one value"),
    ],
)
def test_a_bad_parameter_names_its_line(tmp_path, line, message):
    (tmp_path / "p.prm").write_text(f"DEBUG 0\n{line}\n")
    with pytest.raises(ConfigError, match=f"p.prm:2: .*{message}"):
        EvalbParams.read(tmp_path / "p.prm")


def test_the_notebook_shows_both_blocks():
    html = evalb([GOLD], [GOLD])._repr_html_()
    assert "len&lt;=40" in html and html.count("100.00") == 14


def test_labels_that_are_merely_wrong_are_still_compared():
    wrong, numbered = (f"({s} (PRP We) ({s} (VBD gave) (RP up)) (. .))" for s in ("FRAG", "X1"))
    assert evalb([GOLD], [penn(wrong)]).f1 == 0
    assert evalb([GOLD], [penn(numbered)]).recall == 50


def test_an_empty_parameter_file_is_refused(tmp_path):
    (tmp_path / "p.prm").write_text("\n")
    with pytest.raises(ConfigError, match="is empty"):
        evalb([GOLD], [GOLD], tmp_path / "p.prm")
