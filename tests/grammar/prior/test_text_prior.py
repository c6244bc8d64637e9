import json
import math

import pytest
import torch
from safetensors import safe_open

import grammar_torch as gt
from grammar_torch.errors import ConfigError, CorpusError, ModelFileError
from grammar_torch.files.storage import save_model
from grammar_torch.grammar.file_format.writing import describe
from grammar_torch.grammar.parsing.encoding import encode_all
from grammar_torch.grammar.prior.cues import EDGE_WEIGHTS, SPAN_WEIGHTS
from tests.grammar.examples import RAW, binary_trees, text

PRIOR = gt.TextPrior.from_text(RAW, "initial")


def marginals(prior, sentences, brackets=None):
    return prior.span_marginals(encode_all(gt.Ensemble([prior]), sentences), brackets)


def with_only(name, weights):
    zeros = {cue: [0] * len(row) for cue, row in {**EDGE_WEIGHTS, **SPAN_WEIGHTS}.items()}
    return gt.TextPrior(PRIOR.habits, "initial", zeros | {name: weights})


def table(seed=0):
    words = gt.Preprocessing("words", lowercase=True, drop_punctuation=True)
    vocabulary = gt.Vocabulary.build(words.apply(each).words for each in RAW)
    grammar = gt.PCFG.random(vocabulary, 3, seed=seed, preprocessing=words)
    grammar.decoder = "mbr"
    return grammar


# The words are a0 b1 c2 D3 E4 f5, with marks at the fenceposts 0, 1, 3 and 6.
@pytest.mark.parametrize(
    ("name", "weights", "score"),
    [
        ("mark", [1, 2, 0, 0], lambda i, j: (i in (0, 1, 3)) + 2 * (j in (3, 6))),
        ("mark", [0, 0, 0, 1], lambda i, j: (j in (3, 6)) * math.log(j - i)),
        ("joining mark", [1, -1, 0, 0], lambda i, j: -(j == 5)),
        ("two capitals", [1, 1, 0, 0], lambda i, j: 4 in (i, j)),
        ("log width", [1], lambda i, j: math.log(j - i)),
        ("from one mark to the next", [1], lambda i, j: (i, j) in [(1, 3), (3, 6)]),
        ("starts short of a mark", [1], lambda i, j: i == 2 and j > 3),
        ("ends short of a mark", [1], lambda i, j: (i, j) == (0, 2) or (i < 3 < j < 6)),
        ("is enclosed", [1], lambda i, j: (i, j) == (1, 3)),
        ("crosses an enclosure", [1], lambda i, j: (i, j) == (0, 2) or (i == 2 and j > 3)),
    ],
)
def test_marginals_are_those_of_enumeration(name, weights, score):
    found = marginals(with_only(name, weights), [*text("a ( b c ) D E - f ."), RAW[1]])[0]
    trees = {tree: math.exp(sum(score(*span) for span in tree)) for tree in binary_trees(0, 6)}
    for span in set().union(*trees):
        expected = sum(w for tree, w in trees.items() if span in tree) / sum(trees.values())
        assert found[span].item() == pytest.approx(expected, abs=1e-5)


def test_habits_follow_the_counts():
    the, dog, unseen = PRIOR.habits.of(["THE", "dog", "frog"])
    assert the.opens > 0 > the.closes
    assert dog.closes > unseen.closes > 0  # An unseen word borrows from those with its ending.
    assert the.commonness > dog.commonness > unseen.commonness == 0
    old_dog, dog_saw = PRIOR.habits.bonds(["old", "dog", "saw"])
    assert old_dog > dog_saw == 0


def test_a_mirrored_text_is_found_head_final_and_gets_mirrored_trees():
    lines = ["of the old dog , of a cat ran", "of the cat , of the old dog , of fish", "of it"]
    forwards, backwards = text(*lines), text(*(" ".join(line.split()[::-1]) for line in lines))
    first, last = gt.TextPrior.from_text(forwards), gt.TextPrior.from_text(backwards)
    assert (first.heads, last.heads) == ("initial", "final")
    assert gt.TextPrior.from_text(backwards, "initial").heads == "initial"
    mirrored = marginals(last, backwards[:1])[0].flip(0, 1).T
    torch.testing.assert_close(marginals(first, forwards[:1])[0], mirrored)


def test_round_weights_and_their_chunker_are_mirrored_too():
    backwards = text(*(" ".join(each.words[::-1]) for each in RAW))
    first = gt.TextPrior.from_text(RAW, "initial", "round")
    last = gt.TextPrior.from_text(backwards, "final", "round")
    mirrored = marginals(last, backwards[:1])[0].flip(0, 1).T
    torch.testing.assert_close(marginals(first, RAW[:1])[0], mirrored)
    assert all(2 * weight % 1 == 0 for row in first.weights.values() for weight in row)


@pytest.mark.parametrize("weights", ["fitted", "round"])
def test_fitting_follows_the_trees_further_the_more_there_are(weights):
    prior = gt.TextPrior.from_text(RAW, "initial", weights)
    trees, before = gt.baseline(RAW, "left"), prior.as_json()
    with torch.no_grad():
        priors = prior, prior.fitted_to(trees[:1]), prior.fitted_to([*trees] * 20)
    none, one, many = (marginals(each, RAW[:1])[0, 0, 2:8].mean() for each in priors)
    assert none < one < many > 0.8
    assert prior.as_json() == before
    with pytest.raises(CorpusError, match="no trees"):
        prior.fitted_to(RAW)


def test_with_a_chunker_it_keeps_compounds_whole_unless_brackets_part_them():
    grammar = table()
    grammar.prior = gt.TextPrior.from_text(RAW, "initial", "round")
    (sentence,) = text("the old dog - saw - the cat")
    assert (2, 7) in grammar.parse_all([sentence])[0].sentence.spans
    parted = gt.Sentence(sentence.words, None, (gt.Bracket(0, 3),))
    assert (0, 3) in grammar.parse_all([parted], respect_brackets=True)[0].sentence.spans


def test_real_brackets_overrule_it():
    (free,), (bound,) = marginals(PRIOR, RAW[:1]), marginals(PRIOR, RAW[:1], [[(2, 4)]])
    assert free[0, 3] > 0.5 > free[2, 4]
    assert (bound[0, 3].item(), bound[2, 4].item()) == (0, pytest.approx(1))
    grammar = table()
    grammar.prior = PRIOR
    sentence = gt.Sentence(RAW[0].words, None, (gt.Bracket(2, 5),))
    assert (2, 5) in grammar.parse_all([sentence], respect_brackets=True)[0].sentence.spans
    assert (2, 5) not in grammar.parse_all([sentence])[0].sentence.spans


def test_a_grammar_parses_by_the_mean_of_its_marginals_and_the_priors():
    grammar = table()
    items = encode_all(grammar, RAW[:1])
    own = grammar.posterior(*grammar.pad([items[0].token_ids])).span_marginals[0]
    mean = (own + marginals(PRIOR, RAW[:1])[0]).detach() / 2
    best = max(binary_trees(0, 8), key=lambda tree: sum(mean[span] for span in tree))
    likelihood, viterbi = grammar.log_probabilities(RAW), grammar.parse_all(RAW, decode="viterbi")
    grammar.prior = PRIOR
    (found,) = grammar.confidences(RAW[:1])
    assert set(grammar.preprocessing.apply(found.parse.sentence).spans) == best
    assert sorted(b.probability for b in found.brackets) == pytest.approx(
        sorted(mean[span].item() for span in best), abs=1e-5
    )
    assert grammar.log_probabilities(RAW).equal(likelihood)
    assert grammar.parse_all(RAW, decode="viterbi") == viterbi


def test_it_is_stored_with_its_weights_and_kept_by_pruning(tmp_path):
    grammar, path = table(), tmp_path / "grammar.safetensors"

    def version():
        grammar.save(path)
        with safe_open(path, "numpy") as stored:
            return stored.metadata()["format_version"]

    assert version() == "1"
    grammar.prior = with_only("log width", [5])
    assert version() == "3"
    loaded = gt.load_grammar(path)
    assert loaded.parse_all(RAW) == grammar.parse_all(RAW) != table().parse_all(RAW)
    assert marginals(loaded.prior, RAW).equal(marginals(grammar.prior, RAW))
    assert gt.prune(loaded, threshold=0).prior is loaded.prior
    grammar.prior = gt.TextPrior.from_text(RAW, "final", "round")
    assert version() == "5"
    assert marginals(gt.load_grammar(path).prior, RAW).equal(marginals(grammar.prior, RAW))


@pytest.mark.parametrize(
    "damage",
    [
        {"heads": "auto"},
        {"words": {}},
        {"words": {"a": [1, 2, 0]}, "pairs": []},
        {"pairs": [["no", "such", 2]]},
        {"weights": {}},
        {"weights": {**PRIOR.weights, "mark": [1]}},
        {"weights": {**PRIOR.weights, "log width": [math.nan]}},
        {"weights": {**PRIOR.weights, "is a chunk": [1]}},
        {"chunker": {}},
    ],
)
def test_a_damaged_prior_is_refused(damage, tmp_path):
    grammar = table()
    description = describe(grammar) | {"prior": json.loads(json.dumps(PRIOR.as_json())) | damage}
    arrays = {name: tensor.numpy() for name, tensor in grammar.state_dict().items()}
    save_model(tmp_path / "g.safetensors", "grammar", 3, arrays, description)
    with pytest.raises(ModelFileError, match="is damaged"):
        gt.load_grammar(tmp_path / "g.safetensors")


def test_bad_input_is_refused():
    with pytest.raises(CorpusError, match="only punctuation"):
        gt.TextPrior.from_text(text(". ,"))
    with pytest.raises(ConfigError, match="initial or final"):
        gt.TextPrior.from_text(RAW, "left")
    with pytest.raises(ConfigError, match="fitted or round"):
        gt.TextPrior.from_text(RAW, weights="none")


def test_it_beats_right_branching_on_real_text(data):
    trees = sorted((data / "nltk_data/corpora/treebank/combined").glob("wsj_*.mrg"))[119:]
    gold = gt.read_corpus(trees).filter_length(max_length=40)
    words = [gt.Sentence(each.words) for each in gold]
    prior = gt.TextPrior.from_text(words)
    parses = [parse.sentence for parse in gt.Ensemble([prior]).parse_all(words)]
    right = gt.unlabelled_f1(gold, gt.baseline(gold, "right")).sentence_f1
    assert prior.heads == "initial"
    assert gt.unlabelled_f1(gold, parses).sentence_f1 > right + 10


def test_japanese_is_found_head_final(data):
    corpus = gt.read_corpus(data / "keyaki/aozora_Miyazawa-1934.psd.gz")
    assert gt.TextPrior.from_text(corpus).heads == "final"


def test_parentheses_in_raw_text_are_its_marks(cli, tmp_path):
    lines = ["the dog ( a pug ( small ) ) saw poly(A) .", "the dog saw the cat ."]
    path, run = tmp_path / "text", tmp_path / "run"
    path.write_text("\n".join(lines))
    train = "train", path, "--out", run, "--prior", "--restarts", 1, "--iterations", 0
    assert "--format bare or --format text" in cli(*train).err  # Brackets would count here.
    assert cli(*train, "--brackets", "none", "--nonterminals", 2).status == 0
    grammar = gt.load_grammar(run)
    assert grammar.prior.as_json() == gt.TextPrior.from_text(text(*lines)).as_json()
    for given in (lines, ["( the ) dog saw the cat"]):
        path.write_text("\n".join(given))
        trees = "".join(f"{parse}\n" for parse in grammar.parse_all(text(*given)))
        assert cli("parse", run, path).out == trees
    path.write_text("((the dog) (saw (the cat)))\n((the cat) saw)")
    assert "LRB" not in cli("parse", run, path).out


def test_a_prior_never_takes_marks_for_words():
    with pytest.raises(ConfigError, match="drop_punctuation=True"):
        gt.CorpusDataModule(RAW, teachers=[PRIOR])
