"""Every kind of grammar on the stand-in accelerator, with and without float64."""

import pytest
import torch
from pytorch_lightning import Callback

import grammar_torch as gt
from grammar_torch.grammar.models.encoder.frozen import FrozenEncoder
from grammar_torch.grammar.parsing import marginals
from grammar_torch.training import Run
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.launch import trainers
from grammar_torch.training.modules.likelihoods import log_likelihoods
from tests.stand_in import DEVICE, stand_in, trainer

CORPUS = gt.toy_treebank(40).filter_length(max_length=4)[:3]
SMALL = {"embedding": 4}
ENCODER = {"grammar": "encoder", "nonterminals": None, "min_batches": 1}
ENCODER["sizes"] = {"hidden": 2, "depth": 1, "dropout": 0.0}
KINDS = {
    "table": {},
    "table, stepwise": {"method": "stepwise"},
    "table, soft brackets": {"method": "gradient", "bracket_penalty": 1.0},
    "table, with a prior": {"prior": True},
    "sparse": {"init": gt.treebank_grammar(CORPUS), "nonterminals": None},
    "treebank": {"grammar": "treebank", "nonterminals": None, "split": True, "merge": 0.5},
    "neural": {"grammar": "neural", "sizes": SMALL},
    "low-rank": {"grammar": "low-rank", "sizes": SMALL},
    "simple": {"grammar": "simple", "sizes": SMALL},
    "compound": {"grammar": "compound", "sizes": SMALL | {"latent": 2, "encoder": 2}},
    "contextual": {
        "grammar": "contextual",
        "objective": "conditional",
        "sizes": SMALL | {"hidden": 2, "layers": 1, "dropout": 0.0},
    },
    "encoder": ENCODER,
    "encoder, fine-tuned": ENCODER | {"fine_tune": True},
}


class Devices(Callback):
    def __init__(self):
        self.seen = set()

    def on_train_batch_start(self, _, module, *batch):
        self.seen.add(("train", module.grammar.device))

    def on_validation_batch_start(self, _, module, *batch):
        self.seen.add(("report", module.grammar.device))


@pytest.mark.parametrize(
    ("kind", "float64"),
    [(kind, wide) for kind in KINDS for wide in (False, True) if not (wide and "," in kind)],
)
def test_it_trains_resumes_parses_and_is_saved(kind, float64, tmp_path, monkeypatch, tiny_encoder):
    settings = {"nonterminals": 2, "restarts": 1, "report_every": 9, "tolerance": 0} | KINDS[kind]
    if "encoder" in kind:
        settings["encoder"] = tiny_encoder
    on_cpu = Run(CORPUS, valid=CORPUS[:1], iterations=2, **settings)
    on_cpu.fit()

    monkeypatch.setattr(trainers, "Trainer", trainer)
    devices = Devices()
    with stand_in(float64):
        Run(CORPUS, iterations=1, report_spans=0, out=tmp_path, **settings).fit()
        settings |= {"report_spans": 1000, "callbacks": [devices], "valid": CORPUS[:1]}
        resumed = Run(CORPUS, iterations=2, out=tmp_path, resume=True, **settings)
        resumed.fit()
        grammar = gt.load_grammar(tmp_path, device=DEVICE)
        assert grammar.device == DEVICE
        trees = [parse.sentence for parse in grammar.parse_all(CORPUS[:2])]
        grammar.save(tmp_path / "again.safetensors")
    assert devices.seen == {("train", DEVICE), ("report", DEVICE)}
    for figure in "loss", "valid_loss":
        assert resumed.result[figure] == pytest.approx(on_cpu.result[figure], abs=1e-3)
    again = gt.load_grammar(tmp_path / "again.safetensors")
    assert [parse.sentence for parse in again.parse_all(CORPUS[:2])] == trees


def test_a_frozen_encoder_runs_on_the_device(tiny_encoder):
    """The test above finds its states in the cache, where the CPU's run has left them."""
    frozen, words = FrozenEncoder(tiny_encoder, None), [CORPUS[0].words]
    with stand_in(float64=False) as counts:
        (found,) = frozen.states(words, DEVICE, keep=False)
    (expected,) = FrozenEncoder(tiny_encoder, None).states(words, torch.device("cpu"), keep=False)
    assert counts["launches"]
    torch.testing.assert_close(found, expected, atol=0.1, rtol=0.05)
    assert not frozen.encoder.model.use_kernels  # A GPU would fetch them from the Hub.


def test_teachers_are_asked_on_the_runs_device_and_left_where_they_were(monkeypatch):
    teacher, asked_on = gt.treebank_grammar(CORPUS), []
    settings = {"restarts": 1, "iterations": 1, "report_spans": 0, "teacher": teacher}
    on_cpu = Run(CORPUS, nonterminals=2, **settings)
    on_cpu.fit()

    def member_marginals(member, examples):
        asked_on.append(member.device)
        return marginals.member_marginals(member, examples)

    monkeypatch.setattr("grammar_torch.training.data.teaching.member_marginals", member_marginals)
    monkeypatch.setattr(trainers, "Trainer", trainer)
    with stand_in(float64=False):
        run = Run(CORPUS, nonterminals=2, **settings)
        run.fit()
    assert (asked_on, teacher.device.type) == ([DEVICE], "cpu")
    assert run.result["loss"] == pytest.approx(on_cpu.result["loss"], abs=1e-3)


@pytest.mark.parametrize("kind", ["table", "free weights", "sparse", "low-rank", "too large"])
def test_the_tools_need_no_float64(kind, monkeypatch, recwarn):
    torch.manual_seed(0)
    grammar = gt.treebank_grammar(CORPUS)
    if kind in ("table", "free weights"):
        grammar = gt.PCFG.random(grammar.vocabulary, 2)
        grammar.is_language_model = kind == "table"
    elif kind != "sparse":
        grammar = gt.LowRankPCFG(grammar.vocabulary, 1, embedding=4)
    if kind == "too large":
        monkeypatch.setattr("grammar_torch.grammar.models.neural.tabulate.MAX_RULES", 0)

    def use(grammar):
        pruned = gt.prune(grammar, top_binary=3)
        assert pruned.device == grammar.device and str(gt.summarise(grammar, CORPUS[:1]))
        assert pruned.parse(CORPUS[0]).leaves() == list(CORPUS[0].words)
        if grammar.is_language_model:
            assert len(gt.generate(grammar, 2)) == 2
        return {
            str(rule.lhs()) + str(rule.rhs()): rule.prob()
            for rule in pruned.to_nltk().productions()
        }

    expected = use(grammar)
    with stand_in(float64=False):
        assert use(grammar.to(DEVICE)) == pytest.approx(expected, abs=1e-4)


def step_counts(grammar, sentences, length):
    text = gt.Corpus([gt.Sentence(tuple(grammar.vocabulary.tokens[:length]))] * sentences)
    batch = Batch(gt.CorpusDataModule(text, vocabulary=grammar.vocabulary).examples)
    with stand_in() as counts:
        grammar.to(DEVICE)
        counts.clear()
        log_likelihoods(grammar, batch).sum().backward()
        grammar.cpu()
        return counts


@pytest.mark.parametrize("kind", ["low-rank", "compound", "table"])
def test_a_batch_costs_the_launches_of_one_sentence(kind, monkeypatch):
    """Here a CPU's cache holds less than one sentence, as it does at the published sizes."""
    monkeypatch.setattr("grammar_torch.chart.schedule.budgets._FULL_BLOCK", 1)
    monkeypatch.setattr("grammar_torch.chart.corpus_plan._LONGEST_LISTED_RAW", 1)
    monkeypatch.setattr("grammar_torch.grammar.models.neural.compound._EMISSIONS_AT_ONCE", 1)
    vocabulary = gt.Vocabulary(list("abcdef"))
    make = {
        "low-rank": lambda: gt.LowRankPCFG(vocabulary, 2, embedding=4),
        "compound": lambda: gt.CompoundPCFG(vocabulary, 2, embedding=4, latent=2, encoder=2),
        "table": lambda: gt.PCFG.random(vocabulary, 2),
    }[kind]
    one, eight = (step_counts(make(), sentences, 6) for sentences in (1, 8))
    assert eight["launches"] <= 1.05 * one["launches"]
    assert kind == "compound" or eight["uploads"] == 1  # Packing for its LSTM uploads an order.
