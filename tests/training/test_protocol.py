"""The protocol of Kim, Dyer and Rush (2019): its tokens, its validation and its scores."""

import json
import math
import random
import re
import shlex
from pathlib import Path

import pytest
from nltk import Tree
from safetensors import safe_open

import grammar_torch as gt
from grammar_torch.corpus import Preprocessing
from grammar_torch.errors import ConfigError
from grammar_torch.evaluation import baseline, compare_brackets, unlabelled_f1
from tests.grammar.models.neural.small import sizes

KIM = Preprocessing("words", protocol="kim-2019")
QUICK = {"restarts": 1, "iterations": 1, "progress": False, "allow_collapse": True}
PRICE = "(S (NP (PRP It)) (VP (VBD cost) (NP (QP ($ US$) (CD 1,250.50)) (NN apiece))) (. .))"
# The 36 tags that the authors keep.
WORD_TAGS = """CC CD DT EX FW IN JJ JJR JJS LS MD NN NNS NNP NNPS PDT POS PRP PRP$ RB RBR RBS RP SYM
TO UH VB VBD VBG VBN VBP VBZ WDT WP WP$ WRB""".split()  # noqa: SIM905


def trees(*texts):
    return gt.Corpus.from_trees(map(Tree.fromstring, texts))


def words_and_spans(tree, start=0):
    """The authors' tokens and spans, by a walk of the NLTK tree that shares nothing with ours."""
    if isinstance(tree[0], str):
        word = re.sub(r"[0-9]+([,.]?[0-9]*)*", "N", tree[0].lower())
        return [word] * (tree.label() in WORD_TAGS), set()
    words, spans = [], set()
    for child in tree:
        more, inner = words_and_spans(child, start + len(words))
        words, spans = words + more, spans | inner
    return words, spans | {(start, start + len(words))}


def test_tokens_and_scores_on_the_penn_treebank_sample(data):
    corpus = gt.read_corpus(data / "nltk_data/corpora/treebank/combined")
    parses, scores = baseline(corpus, "random"), []
    for gold, parse in zip(corpus, parses, strict=True):
        (words, wanted), (_, found) = (words_and_spans(s.to_tree()) for s in (gold, parse))
        assert list(KIM.apply(gold).words) == words
        wanted, found = ({s for s in x if 1 < s[1] - s[0] < len(words)} for x in (wanted, found))
        f1 = 200 * len(wanted & found) / (len(wanted) + len(found)) if wanted or found else 100
        scores += [(len(words), f1)] * (len(words) > 1)
    report = compare_brackets(corpus, parses, protocol="kim-2019")
    short = [f1 for length, f1 in scores if length <= 10]
    assert report.by_length["WSJ10"].f1.sentences == len(short) == 542
    assert report.by_length["WSJ10"].f1.sentence_f1 == pytest.approx(sum(short) / 542)
    assert report.sentence_f1 == pytest.approx(sum(f1 for _, f1 in scores) / len(scores))


def test_untagged_text_gets_the_tokens_of_its_tagged_form():
    (tagged,) = trees(PRICE)
    for sentence in (tagged, gt.Sentence(tagged.words)):
        assert KIM.apply(sentence).words == ("it", "cost", "N", "apiece")
    assert KIM.apply(gt.Sentence(("PRP$", "#", "$", "1980s", "3\\/4"))).words == (
        *("prp$", "Ns", "N\\/N"),
    )


def test_a_span_that_differs_by_a_currency_sign_is_right(cli, tmp_path):
    parse = PRICE.replace("(NP (QP ($ US$) (CD 1,250.50))", "($ US$) (NP (CD 1,250.50)")
    gold, test = trees(PRICE), trees(parse)
    assert unlabelled_f1(gold, test).sentence_f1 == pytest.approx(40)
    assert unlabelled_f1(gold, test, protocol="kim-2019").sentence_f1 == 100
    (tmp_path / "gold.mrg").write_text(PRICE)
    (tmp_path / "test.mrg").write_text(parse)
    printed = cli("score", tmp_path / "gold.mrg", tmp_path / "test.mrg", "--protocol", "kim-2019")
    assert "by kim-2019" in printed.out and "WSJ10 1 100.00" in " ".join(printed.out.split())
    text = cli("convert", tmp_path / "gold.mrg", "--to", "text", "--protocol", "kim-2019").out
    assert text == "it cost N apiece\n"
    with pytest.raises(ConfigError, match="Drop keep_punctuation"):
        unlabelled_f1(gold, test, protocol="kim-2019", keep_punctuation=True)
    with pytest.raises(ConfigError, match="Choose none or kim-2019"):
        unlabelled_f1(gold, test, protocol="kim")


@pytest.mark.parametrize(
    ("protocol", "version", "tokens"),
    [("kim-2019", "5", "it cost N apiece"), ("none", "1", "it cost us$ N,N.N apiece")],
)
def test_a_stored_grammar_keeps_its_tokens(protocol, version, tokens, tmp_path):
    corpus, path = trees(PRICE, PRICE), tmp_path / "grammar.safetensors"
    flags = dict.fromkeys(["lowercase", "fold_digits", "drop_punctuation"], True)
    gt.induce(corpus, 2, protocol=protocol, terminals="words", **flags, **QUICK).save(path)
    stored, grammar = safe_open(path, "numpy").metadata(), gt.load_grammar(path)
    assert stored["format_version"] == version
    assert ("protocol" in "".join(stored.values())) == (protocol != "none")
    refined = gt.induce(corpus, init=grammar, **QUICK)
    for each in (grammar, refined):
        assert each.preprocessing.apply(corpus[0]).words == tuple(tokens.split())
        assert ("kim-2019" in gt.evaluate(each, corpus)["f1_convention"]) == (protocol != "none")
    assert grammar.parse(corpus[0]).leaves() == list(corpus[0].words)


def test_validation_scores_every_sentence_of_two_words_or_more():
    draw = random.Random(0)
    valid = [gt.Sentence(tuple(draw.choices("aaabbc", k=1 + n % 6))) for n in range(60)]
    run = gt.Run(valid, nonterminals=2, valid=valid, protocol="kim-2019", report_spans=30, **QUICK)
    grammar, longer = run.fit(), [sentence for sentence in valid if len(sentence) > 1]
    bits = -grammar.log_probabilities(longer).sum().item() / sum(map(len, longer)) / math.log(2)
    assert run.result["valid_cross_entropy"] == pytest.approx(bits, rel=1e-5)
    with pytest.warns(UserWarning, match="no brackets"):
        assert gt.evaluate(grammar, valid).cross_entropy == pytest.approx(bits, rel=1e-5)


def test_a_flag_that_the_protocol_overrules_is_reported():
    with pytest.warns(UserWarning, match="implies lowercase.*protocol to none"):
        gt.training.Settings.create("neural-pcfg", lowercase=False)


@pytest.mark.parametrize("kind", ["neural", "compound", "low-rank", "simple"])
@pytest.mark.usefixtures("no_curves")
def test_the_manuals_command_for_a_paper(kind, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy = gt.toy_treebank(60).filter_length(3, 10)
    for at, section in enumerate(["00", "02", "10", "21", "22", "23"]):
        Path("wsj", section).mkdir(parents=True)
        gt.write_corpus(toy[3 * at : 3 * at + 3], f"wsj/{section}/wsj_{section}01.mrg", "penn")
    page = (Path(__file__).parents[2] / "docs/guides/neural-grammars.md").read_text()
    (line,) = re.findall(r"grammar-torch (sweep .* neural-pcfg .*)", page)
    assert f"{kind}-pcfg" in page
    line = line.replace("neural", kind)
    small = "--nonterminals", 2, "--sizes", json.dumps(sizes(kind)), "--iterations", 1, "--seeds", 1
    status, out, err = cli(*shlex.split(line.replace("$PTB", "wsj")), *small, "--json")
    assert status == 0, err
    assert {"sentence_f1", "wsj10_sentence_f1", "perplexity_with_end"} <= {*json.loads(out)["test"]}
    grammar = gt.load_grammar(f"runs/{kind}")
    assert grammar.preprocessing == KIM
    assert grammar.decoder == ("viterbi" if kind in ("neural", "compound") else "mbr")
    assert {*grammar.vocabulary} == {"<unk>", *(w for s in toy[3:12] for w in KIM.apply(s).words)}
