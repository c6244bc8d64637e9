import csv
import io
import json

import pytest

from grammar_torch.clustering import cluster_brackets
from grammar_torch.corpus import Corpus, read_corpus, write_corpus
from grammar_torch.errors import ConfigError
from grammar_torch.grammar import load_grammar
from grammar_torch.plots.clustering import plot_dendrogram, plot_merge_curves
from tests.clustering.toy import RULES, labels, sample

CORPUS = sample(600)


@pytest.fixture
def trees(tmp_path):
    write_corpus(CORPUS, tmp_path / "toy.mrg", "penn")
    return tmp_path / "toy.mrg"


def test_the_outputs_and_the_commands_that_take_them(cli, trees, tmp_path):
    out = tmp_path / "out"
    status, printed, _ = cli("cluster", trees, "--out", out, "--min-count", 10, "--json")
    assert status == 0
    found = json.loads(printed)
    assert ["det", "noun"] in found["groups"][0]
    assert found["scores"]["F"] == 1 > found["one_group_scores"]["F"]
    assert json.loads((out / "groups.json").read_text()).items() > found.items()

    names = dict(zip(found["names"], found["reference_labels"], strict=True))
    assert [names[label] for label in labels(read_corpus(out / "labelled.mrg"))] == labels(CORPUS)
    merges = list(csv.DictReader((out / "merges.csv").read_text().splitlines()))
    assert len(merges) == sum(one["items"] - 1 for one in found["rounds"])
    assert all(
        (out / name).read_bytes()[1:4] == b"PNG" for name in ("dendrogram.png", "curves.png")
    )

    grammar = out / "grammar.safetensors"
    for rule in load_grammar(grammar).productions():
        if rule.parent in names:
            truth = RULES[names[rule.parent]]
            weight = truth[" ".join(names.get(child, child) for child in rule.children)]
            assert rule.probability == pytest.approx(weight / sum(truth.values()), abs=0.07)
    (tmp_path / "text").write_text("det noun verb pron\n")
    tree = read_corpus(io.StringIO(cli("parse", grammar, tmp_path / "text").out), format="penn")
    assert [names[label] for label in labels(tree)] == ["S", "NP", "VP", "NP"]
    assert "det noun" in cli("show", grammar).out
    assert "verb" in cli("generate", grammar).out

    assert "--overwrite" in cli("cluster", trees, "--out", out).err
    again = "--min-count", 10, "--reference", out / "groups.json", "--overwrite"
    assert "sequences these groups" + " 1.00" * 8 in " ".join(
        cli("cluster", trees, "--out", out, *again).out.split()
    )


def test_chunks_with_no_root_give_a_grammar(cli, tmp_path):
    (tmp_path / "bare").write_text("(a b) x (a c b) y\n" * 5 + "x y\n")
    out = tmp_path / "out"
    assert cli("cluster", tmp_path / "bare", "--format", "bare", "--out", out).status == 0
    assert load_grammar(out / "grammar.safetensors").parse(list("abxacby")).leaves() == list(
        "abxacby"
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--min-count", 10**6], "Try --min-count"),
        (["--groups", 0], "--groups is 0"),
        (["--lambda", 1], "above 0 and below 1"),
        (["--measure", "cosine"], "divergence"),
        (["--reference", "absent.txt"], "absent.txt"),
    ],
)
def test_bad_input_writes_nothing(cli, trees, tmp_path, flags, message):
    status, out, err = cli("cluster", trees, "--out", tmp_path / "out", *flags)
    assert (status, out) == (2, "") and message in err
    assert not (tmp_path / "out").exists()


def test_the_plots_mark_the_stop():
    found = cluster_brackets(CORPUS)
    one = found.rounds[1]
    [tree] = plot_dendrogram(found, 2).axes
    assert sorted(label.get_text() for label in tree.get_yticklabels()) == sorted(one.item_names)
    entropy, scores = plot_merge_curves(found, 2).axes
    assert list(entropy.lines[0].get_ydata()) == [m.differential_entropy for m in one.merges]
    assert all(axes.lines[-1].get_xdata()[0] == one.stop + 0.5 for axes in (tree, entropy, scores))
    with pytest.raises(ConfigError, match="no round 99"):
        plot_dendrogram(found, 99)


@pytest.mark.parametrize("size", [1, 200])
def test_plots_of_one_sequence_and_of_many_with_dollars(size):
    sentences = [[f"x{n % 7}", "$\\bad{", f"{n}$"] for n in range(size)]
    found = cluster_brackets(Corpus.from_tokens(sentences, [[(1, 3)]] * size), min_count=1)
    dendrogram = plot_dendrogram(found)
    assert len(dendrogram.axes[0].get_yticks()) == min(size, 80)
    for figure in (dendrogram, plot_merge_curves(found)):
        figure.savefig(io.BytesIO(), format="png", dpi=20)


def test_the_grammar_of_untagged_brackets_labels_every_leaf(cli, tmp_path):
    (tmp_path / "bare").write_text("((DT NN) VBZ (DT NN))\n" * 3)
    assert cli("cluster", tmp_path / "bare", "--out", tmp_path / "out").status == 0
    assert "(DT DT) (NN NN)) (VBZ VBZ)" in cli("parse", tmp_path / "out", tmp_path / "bare").out


def test_the_final_plots_show_each_group_and_its_scores():
    found = cluster_brackets(CORPUS)
    [tree] = plot_dendrogram(found, None).axes
    named = {label.get_text().partition(":")[0] for label in tree.get_yticklabels()}
    assert named == {f"{group.name} (mostly {group.reference})" for group in found.groups}
    *_, brackets = plot_merge_curves(found, None).axes
    widths = [bar.get_width() for bar in brackets.containers[0]]
    assert widths == [found.bracket_scores[name] for name in ("PR", "PP", "F", "ARI")]
