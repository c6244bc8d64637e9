"""The metrics, and our objects in the batches of a user's own LightningModule."""

import os
import pickle
from dataclasses import FrozenInstanceError, replace

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader
from torch.utils.data._utils.pin_memory import pin_memory

import grammar_torch as gt
from tests.forking import START_METHOD

GOLD = gt.Corpus(gt.toy_treebank(24), "words")
PARSES = list(GOLD.drop_brackets(0.4).displace_brackets(0.3).without_crossing())
CODEC = gt.TreeCodec.from_corpus(GOLD)
METRICS = [
    (gt.LabelledF1, gt.evalb(GOLD, PARSES).f1),
    (gt.SentenceF1, gt.unlabelled_f1(GOLD, PARSES).sentence_f1),
]


@pytest.mark.parametrize(("kind", "wanted"), METRICS)
def test_uneven_batches_and_processes_add_up_to_the_corpus_figure(kind, wanted):
    other = kind()
    other.update(PARSES[5:], GOLD[5:])
    theirs = iter(other.metric_state.values())
    metric = kind(
        dist_sync_fn=lambda own, group: [own, next(theirs)], distributed_available_fn=lambda: True
    ).to(torch.bfloat16)
    metric.update(PARSES[:1], GOLD[:1])
    metric.update([each.to_tree() for each in PARSES[1:5]], GOLD[1:5])
    assert 20 < wanted < 90 and float(metric.compute()) == pytest.approx(wanted)
    assert kind()([], []) == 0


def score_a_share(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", store.as_uri(), world_size=2, rank=rank)
    share = slice(5) if rank else slice(5, None)
    for kind, wanted in METRICS:
        (metric := kind()).update(PARSES[share], GOLD[share])
        assert float(metric.compute()) == pytest.approx(wanted)


@pytest.mark.skipif(START_METHOD != "fork", reason="A spawned process takes seconds to start.")
def test_two_real_processes_each_get_the_corpus_figure(tmp_path):
    torch.multiprocessing.start_processes(
        score_a_share, (tmp_path / "store",), nprocs=2, start_method="fork"
    )


def test_a_batch_in_which_evalb_can_score_nothing_warns_and_goes_on():
    metric, wrong = gt.LabelledF1(), replace(GOLD[0], tags=(",", *GOLD[0].tags[1:]))
    with pytest.warns(gt.GrammarTorchWarning, match="left out"):
        metric.update([wrong, None], GOLD[:2])
    metric.update([replace(GOLD[1], tags=None)], GOLD[1:2])
    assert metric.compute() == 100


class Mine(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.scores, self.f1 = torch.nn.Parameter(torch.zeros(len(CODEC))), gt.LabelledF1()

    def forward(self, targets):
        side = max(targets.lengths) + 1
        return gt.TreeCRF(self.scores.expand(len(targets), side, side, -1), targets.lengths)

    def training_step(self, batch):
        return self(batch["targets"]).margin_loss(batch["targets"]).mean()

    def validation_step(self, batch):
        self.f1.update(CODEC.decode(batch["targets"], batch["corpus"]), batch["sentences"])
        self.log("f1", self.f1)
        self.log("size", 1.0)  # For this, Lightning searches the batch for a tensor.

    def predict_step(self, batch):
        return self(batch["targets"]).argmax, batch

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


GRAMMAR = gt.treebank_grammar(GOLD[:2])
RESULTS = GRAMMAR.confidences(GOLD[:1]), GRAMMAR.surprisal(GOLD[:1])


def collate(sentences):
    extras = {"vector": torch.ones(2), "heads": {"first": [0]}}
    return {
        "targets": CODEC.encode(sentences),
        "corpus": gt.Corpus(sentences, "words"),
        "derivations": gt.Derivations.from_spans([[(0, 1, 0)]]),
        "sentences": [replace(sentence, extras=extras) for sentence in sentences],
        "parse": gt.grammar.Parse(sentences[0], log_probability=float("nan")),
        "results": RESULTS,
    }


@pytest.mark.filterwarnings("ignore:Trying to infer the `batch_size`")
@pytest.mark.parametrize(("precision", "workers"), [("32-true", 1), ("64-true", 0)])
def test_our_objects_pass_through_every_loop_of_a_trainer(precision, workers):
    loader = DataLoader(GOLD, 12, collate_fn=collate, num_workers=workers)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(accelerator="cpu", precision=precision, max_epochs=1, **quiet)
    trainer.fit(module := Mine(), loader, loader)
    assert trainer.callback_metrics["f1"] == 100 and module.scores.any()
    (derivations, batch), _ = trainer.predict(module, loader)
    assert derivations.found.all() and batch["sentences"] == list(batch["corpus"]) == [*GOLD[:12]]
    assert batch["corpus"].terminals == "words" or precision == "64-true"


def test_pinning_and_moving_reach_every_tensor_and_keep_the_rest(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor, *_: tensor.to("meta"))
    batch = pickle.loads(pickle.dumps(collate(list(GOLD[:3]))))
    for moved in pin_memory(batch), pl.utilities.move_data_to_device(batch, "meta"):
        targets = moved["targets"]
        tensors = targets.lengths, targets.places, targets.allowed, moved["derivations"].nodes
        assert all(tensor.is_meta for tensor in tensors) and batch["targets"].places.is_cpu
        assert moved["corpus"] == GOLD[:3] and targets.spans == batch["targets"].spans


def test_a_sentence_still_cannot_be_changed():
    for name, value in ("words", ("a",)), ("source", "elsewhere"), ("extras", {}):
        with pytest.raises(FrozenInstanceError):
            setattr(GOLD[0], name, value)
