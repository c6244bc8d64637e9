"""A BiLSTM span parser, trained from words by each loss on the NLTK sample of the WSJ.

    python -m benchmarks.accuracy.bilstm_parser [step] [crf] [margin] [--held-out] [--epochs N]

`step` times one training step, and the same step with SuPar's CRF. The others train the parser of
notebook 3, at a larger size, on the 3,068 trees below wsj_0140. The last epoch's weights are scored
on wsj_0160 to wsj_0199, or with --held-out on wsj_0140 to wsj_0159. The parser reads only words.
Its trees take the gold's tags, which tell EVALB what to delete as punctuation.
"""

import argparse
import functools
import random
import re
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import grammar_torch as gt
from benchmarks.accuracy.encoder import wsj
from benchmarks.harness import print_table
from benchmarks.peers import load_alone

SEED, EPOCHS, BATCH, RATE = 0, 20, 16, 3e-3
EMBEDDING, HIDDEN, SPAN, DROPOUT, WORD_DROPOUT = 128, 160, 128, 0.25, 0.2
LOSSES = {"crf": gt.TreeCRF.loss, "margin": gt.TreeCRF.margin_loss}
TIMED_BATCHES, TURNS = 12, 5
Batch = tuple[Tensor, Tensor, gt.chart.TreeTargets, list[gt.Sentence]]


@functools.cache
def features(word: str) -> list[str]:
    """The word itself, its shape, its beginning and its endings."""
    shape = re.sub("[A-Z]+", "A", re.sub("[a-z]+", "a", re.sub("[0-9]+", "0", word)))
    word = word.lower()
    return [word, f"shape {shape}", f"{word[:3]} -", *(f"-{n} {word[-n:]}" for n in (1, 2, 3, 4))]


class Parser(pl.LightningModule):
    def __init__(self, train: Sequence[gt.Sentence], loss: str) -> None:
        super().__init__()
        self.codec, self.loss, self.f1 = gt.TreeCodec.from_corpus(train), loss, gt.LabelledF1()
        words = ["<s>", "</s>"] * 2 + [word for sentence in train for word in sentence.words]
        self.vocabulary = gt.Vocabulary.build(map(features, words), min_count=2)
        self.tags = gt.Vocabulary.build(sentence.tags for sentence in train)
        self.embed = nn.EmbeddingBag(len(self.vocabulary), EMBEDDING, mode="sum")
        nn.init.normal_(self.embed.weight, std=0.1)
        self.lstm = nn.LSTM(EMBEDDING, HIDDEN, 2, True, True, DROPOUT, bidirectional=True)
        self.dropout, self.post = nn.Dropout(DROPOUT), nn.Linear(2 * HIDDEN, SPAN, bias=False)
        self.label = nn.Sequential(
            nn.LayerNorm(SPAN), nn.ReLU(), nn.Linear(SPAN, len(self.codec.labels) - 1)
        )
        self.tag = nn.Linear(2 * HIDDEN, len(self.tags))

    def collate(self, sentences: list[gt.Sentence]) -> Batch:
        longest = max(map(len, sentences))
        rows = [["<s>", *s.words, *["</s>"] * (longest + 1 - len(s))] for s in sentences]
        ids = torch.tensor([[self.vocabulary.encode(features(w)) for w in row] for row in rows])
        tags = [torch.tensor(self.tags.encode(sentence.tags)) for sentence in sentences]
        return ids, pad_sequence(tags, True, -100), self.codec.encode(sentences), sentences

    def forward(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scores of spans, with zero for the empty label, and the scores of tags."""
        if self.training:
            ids = ids * (torch.rand(ids.shape, device=ids.device) > WORD_DROPOUT)
        words = self.embed(ids.flatten(0, 1)).unflatten(0, ids.shape[:2])
        states = self.dropout(self.lstm(self.dropout(words))[0])
        rightward, leftward = states.chunk(2, -1)
        posts = self.post(torch.cat([rightward[:, :-1], -leftward[:, 1:]], -1))
        spans = self.label(posts[:, None] - posts[:, :, None])
        return nn.functional.pad(spans, (1, 0)).float(), self.tag(states[:, 1:-1])

    def total_loss(self, batch: Batch, of_trees: Callable[[Tensor], Tensor]) -> Tensor:
        """Predicting the tags of the training words regularises the LSTM."""
        spans, tags = self(batch[0])
        of_tags = nn.functional.cross_entropy(tags.mT.float(), batch[1], reduction="sum")
        return (of_trees(spans).sum() + of_tags) / BATCH

    def training_step(self, batch: Batch) -> Tensor:
        return self.total_loss(batch, lambda spans: tree_loss(self.loss, spans, batch[2]))

    def predict_step(self, batch: Batch) -> list[gt.Sentence]:
        ids, _, targets, sentences = batch
        crf = gt.TreeCRF(self(ids)[0], targets.lengths, empty_label=0)
        return self.codec.decode(crf.argmax, sentences)

    def validation_step(self, batch: Batch) -> None:
        self.f1.update(self.predict_step(batch), batch[3])

    def on_validation_epoch_end(self) -> None:
        print(f"epoch {self.current_epoch + 1}: {self.f1.compute():.2f}", file=sys.stderr)
        self.f1.reset()

    def optimiser(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(
            self.parameters(), RATE, (0.9, 0.98), weight_decay=0.05, fused=True
        )

    def configure_optimizers(self) -> dict:
        optimiser, steps = self.optimiser(), self.trainer.estimated_stepping_batches
        rate = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: min((step + 1) / 200, 1 - step / steps)
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": rate, "interval": "step"}}


def tree_loss(name: str, spans: Tensor, targets: gt.chart.TreeTargets) -> Tensor:
    return LOSSES[name](gt.TreeCRF(spans, targets.lengths, empty_label=0), targets)


class Buckets:
    """Batches of sentences of like length, drawn afresh for each epoch."""

    def __init__(self, sentences: Sequence[gt.Sentence]) -> None:
        self.lengths = list(map(len, sentences))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __iter__(self):
        order = sorted(range(len(self.lengths)), key=lambda at: (self.lengths[at], random.random()))
        batches: list[list[int]] = [[]]
        for at in order:  # The few very long sentences go in smaller batches.
            if len(batches[-1]) >= min(BATCH, BATCH * (50 / self.lengths[at]) ** 2):
                batches.append([])
            batches[-1].append(at)
        return iter(random.sample(batches, len(batches)))


def loader(parser: Parser, sentences: Sequence[gt.Sentence]) -> DataLoader:
    return DataLoader(sentences, batch_sampler=Buckets(sentences), collate_fn=parser.collate)


def uses_bfloat16() -> bool:
    return torch.cpu._is_avx512_bf16_supported()


def trained_row(loss: str, epochs: int, held_out: bool) -> list[str]:
    pl.seed_everything(SEED, verbose=False)
    train, valid = wsj(1, 139), wsj(140, 159)
    parser, start = Parser(train, loss), time.process_time()
    trainer = pl.Trainer(
        accelerator="cpu",
        precision="bf16-mixed" if uses_bfloat16() else "32-true",
        max_epochs=epochs,
        check_val_every_n_epoch=5,
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(parser, loader(parser, train), loader(parser, valid))
    seconds, gold = time.process_time() - start, valid if held_out else wsj(160, 199)
    parses = trainer.predict(parser, DataLoader(gold, collate_fn=parser.collate))
    report = gt.evalb(gold, [parse for (parse,) in parses])
    figures = report.within_cutoff.f1, report.f1
    return [loss, *(f"{f1:.2f}" for f1 in figures), f"{seconds:.0f}"]


def supar_loss(crf: type, spans: Tensor, targets: gt.chart.TreeTargets) -> Tensor:
    """The same loss by SuPar's CRF, which has no labels. It sums over binarisations by a mask."""
    places = targets.places.unbind(1)
    allowed = spans[places].masked_fill(~targets.allowed, -torch.inf).logsumexp(-1)
    agreeing = spans.new_full(spans.shape[:3], -1e9).index_put(places, allowed)
    charts = spans.logsumexp(-1), agreeing
    whole, part = (crf(chart, targets.lengths).log_partition for chart in charts)
    return whole - part


def time_steps() -> None:
    """Time whole steps, and the loss with its backward alone, on the same batches in turn."""
    pl.seed_everything(SEED, verbose=False)
    parser = Parser(train := wsj(1, 139), "crf")
    optimiser, supar = parser.optimiser(), load_alone("supar.structs.tree").ConstituencyCRF
    by_length = sorted(Buckets(train), key=lambda batch: len(train[batch[0]]))
    stride = len(by_length) // TIMED_BATCHES
    batches = [
        parser.collate([train[at] for at in ats]) for ats in by_length[stride // 2 :: stride]
    ]
    losses = {
        "`loss`": lambda *given: tree_loss("crf", *given),
        "`margin_loss`": lambda *given: tree_loss("margin", *given),
        "SuPar's CRF": lambda *given: supar_loss(supar, *given),
    }

    def step(loss: Callable, batch: Batch, _: Tensor) -> None:
        with torch.autocast("cpu", enabled=uses_bfloat16()):
            total = parser.total_loss(batch, lambda spans: loss(spans, batch[2]))
        optimiser.zero_grad()
        total.backward()
        optimiser.step()

    def chart(loss: Callable, batch: Batch, spans: Tensor) -> None:
        loss(spans.detach().requires_grad_(), batch[2]).sum().backward()

    def milliseconds(work: Callable, loss: Callable) -> float:
        start = time.perf_counter()
        for batch, spans in zip(batches, scores, strict=True):
            work(loss, batch, spans)
        return 1e3 * (time.perf_counter() - start) / len(batches)

    scores = [parser(batch[0])[0].detach() for batch in batches]
    ours, _, theirs = (loss(scores[-1], batches[-1][2]) for loss in losses.values())
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=0)
    turns = [
        [milliseconds(work, loss) for loss in losses.values() for work in (step, chart)]
        for _ in range(TURNS)
    ]
    medians = [statistics.median(each) for each in zip(*turns, strict=True)]
    rows = zip(losses, medians[::2], medians[1::2], strict=True)
    print(f"Threads: {torch.get_num_threads()}. bfloat16: {uses_bfloat16()}.")
    print_table(
        ["Loss", "Step (ms)", "Chart (ms)", "Chart's share"],
        (
            [name, f"{whole:.1f}", f"{part:.1f}", f"{part / whole:.0%}"]
            for name, whole, part in rows
        ),
    )


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    flags.add_argument("parts", nargs="*", help="step, crf or margin; by default all three")
    flags.add_argument("--held-out", action="store_true", help="score the validation files")
    flags.add_argument("--epochs", type=int, default=EPOCHS)
    given = flags.parse_args()
    parts = given.parts or ["step", *LOSSES]
    if unknown := set(parts) - {"step", *LOSSES}:
        flags.error(f"there is no part {min(unknown)}")
    warnings.filterwarnings("ignore", ".*(num_workers|arg_constraints|LeafSpec)")
    if "step" in parts:
        time_steps()
    if losses := [part for part in parts if part in LOSSES]:
        rows = (trained_row(loss, given.epochs, given.held_out) for loss in losses)
        print_table(["Loss", "F1 up to 40 words", "F1 of all", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
