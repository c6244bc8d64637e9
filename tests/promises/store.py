"""Write a tiny file of every kind that a release can store, and record the results that each gives.

At a release, `python -m tests.promises.store` adds `stored/VERSION/`, which is never rewritten.
All text is made up, and every path inside a file is relative to that folder.

    grammars/      `grammar.save`, for each kind of grammar and each format version
    pickles/       `torch.save` of the same grammars as whole objects, and of an ensemble
    chunkers/      `chunker.save`
    runs/          the folders of interrupted runs, with their checkpoints
    lightning/     Lightning's checkpoints of each training module
    expected.json  what the release computed from each of them
"""

import copy
import json
import re
import shutil
import sys
from contextlib import chdir, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import torch
from pytorch_lightning import Callback, Trainer

import grammar_torch as gt
from grammar_torch.corpus import format_sentence

STORED = Path(__file__).parent / "stored"
ENCODER = "./tiny-encoder"  # The dot keeps it from being taken for a Hugging Face name.

COMMON = {"seed": 1, "tolerance": 0, "restarts": 1, "iterations": 2, "progress": False}
TABLE = {"nonterminals": 3}
NEURAL = {"nonterminals": 2, "batch_size": 6, "learning_rate": 0.05}
SIZES = {"preterminals": 3, "embedding": 4}
SPAN_PARSER = {"batch_size": 6, "min_batches": 1, "learning_rate": 0.05}
LSTM = {"sizes": {"embedding": 4, "hidden": 2, "layers": 1}}
STARTS = {"restarts": 2, "merged_starts": 1, "trial_iterations": 2}
WORDS = {"terminals": "words", "lowercase": True, "fold_digits": True, "min_count": 1}
STAGES = [{"iterations": 2}, {"objective": "conditional", "batch_size": 6, "patience": 3}]

# For each run, the training step at which it is interrupted, and its settings. A pass has two
# mini-batches, so a run that uses them stops in the middle of a pass.
RUNS = {
    "table": (7, TABLE | STARTS | {"iterations": 5}),
    "stepwise": (4, TABLE | {"method": "stepwise", "batch_size": 6, "precision": "64-true"}),
    "stages": (6, TABLE | {"stages": STAGES}),
    "sparse": (4, {"method": "stepwise", "batch_size": 6}),
    "neural": (4, NEURAL | {"grammar": "neural", "sizes": SIZES}),
    "low-rank": (4, NEURAL | {"grammar": "low-rank", "sizes": SIZES | {"rank": 2}}),
    "simple": (4, NEURAL | {"grammar": "simple", "sizes": SIZES}),
    "compound": (4, NEURAL | {"grammar": "compound", "sizes": SIZES | {"latent": 2, "encoder": 2}}),
    "contextual": (4, NEURAL | {"grammar": "contextual", "objective": "conditional"} | LSTM),
    "prior": (3, TABLE | WORDS | {"prior": True, "brackets": "none", "iterations": 4}),
    "taught": (3, TABLE | {"teacher": [{"nonterminals": 2}], "iterations": 4}),
    "treebank": (3, {"grammar": "treebank", "stages": [{"split": True}, {"merge": 0.5}]}),
    "encoder-frozen": (4, SPAN_PARSER),
    "encoder-fine-tuned": (4, SPAN_PARSER),
}
MODULES = {"em": gt.EMModule, "stepwise": gt.StepwiseEMModule, "gradient": gt.GradientModule}


def trees(grammar, sentences):
    # Viterbi trees of such small grammars tie, and then rounding picks one. Their scores are kept.
    return [format_sentence(p.sentence, "penn") for p in grammar.parse_all(sentences, decode="mbr")]


def posteriors(grammar, sentences):
    found = grammar.confidences(sentences, decode="mbr")
    return [bracket.probability for each in found for bracket in each.brackets]


def viterbi_scores(grammar, sentences):
    tokens = [grammar.preprocessing.apply(sentence).words for sentence in sentences]
    return grammar.distribution(*grammar.encode(tokens)).max.tolist()


QUERIES = {
    "trees": trees,
    "posteriors": posteriors,
    "viterbi_scores": viterbi_scores,
    "log_probabilities": lambda grammar, sentences: grammar.log_probabilities(sentences).tolist(),
    "surprisal": lambda grammar, sentences: list(grammar.surprisal(sentences[:1])[0].surprisal),
}


def query(name, grammar, corpus):
    return QUERIES[name](grammar, corpus[:3])


def results(grammar, corpus):
    """Return the answer to each query that this grammar supports."""
    found = {}
    for name in QUERIES:
        with suppress(gt.errors.GrammarError):
            found[name] = query(name, grammar, corpus)
    return found


def chunks(chunker, corpus):
    return [[list(b) for b in sentence.brackets] for sentence in chunker.chunk_corpus(corpus)]


class Steps(Callback):
    """Counts training steps, and interrupts the run as step number `stop` begins."""

    def __init__(self, stop=None):
        numbers = count(1)
        self.next = lambda: next(numbers)  # The copies made for restarts share this closure.
        self.stop = stop

    def on_train_batch_start(self, *_):
        if self.next() == self.stop:
            raise KeyboardInterrupt


def run_inputs(name, corpus):
    """Return the arguments of a run that are objects. Its folder does not hold these."""
    init = None
    if name == "sparse":
        init = gt.treebank_grammar(corpus)
    elif name.startswith("encoder"):  # The `encoder` setting would be stored as an absolute path.
        options = {"fine_tune": name == "encoder-fine-tuned", "hidden": 4, "depth": 1}
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            init = gt.EncoderGrammar.for_corpus(corpus, encoder=ENCODER, **options)
        # Resuming checks a digest of `init`, and a random weight's last bits depend on the CPU.
        for weights in init.parameters():
            weights.data = (weights.data * 256).round() / 256 + 0.0  # Adding 0 turns -0 into 0.
    return {"corpus": corpus, "valid": corpus[:4], "init": init}


def resume(folder, corpus):
    """Finish the run in `folder`. Return it, with the number of training steps that were left."""
    steps = Steps()
    run = gt.Run(**run_inputs(folder.name, corpus), out=folder, resume=True, callbacks=[steps])
    run.fit()
    return run, steps.next() - 1


def losses(run):
    return [row["loss"] for row in run.history]


def fit_module(kind, corpus, seed, epochs, checkpoint=None):
    data = gt.CorpusDataModule(corpus, batch_size=6)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", enable_model_summary=False, **quiet)
    module = MODULES[kind](gt.PCFG.random(data.vocabulary, 3, seed=seed))
    trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
    return trainer


def format_2():
    """Make every file in the block keep its metadata in a tensor, as one with 95 MB of it does."""
    # The module is private, and releases keep it in different places.
    (storage,) = filter(re.compile(r"grammar_torch.*\.storage").fullmatch, sys.modules)
    return patch.object(sys.modules[storage], "_MOST_HEADER_BYTES", 0)


def write_encoder(corpus):
    from transformers import BertConfig, BertModel, BertTokenizer

    words = sorted({word for sentence in corpus for word in sentence.words})
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words]
    sizes = {"hidden_size": 4, "intermediate_size": 4, "max_position_embeddings": 16}
    torch.manual_seed(0)
    config = BertConfig(vocab_size=len(pieces), num_hidden_layers=1, num_attention_heads=1, **sizes)
    BertModel(config, add_pooling_layer=False).save_pretrained(ENCODER)
    numbers = {piece: number for number, piece in enumerate(pieces)}
    BertTokenizer(vocab=numbers, do_lower_case=False).save_pretrained(ENCODER)


def write_run(name, corpus):
    """Write an interrupted run. Return the grammar and the results of an uninterrupted one."""
    stop, settings = RUNS[name]
    settings = COMMON | settings | run_inputs(name, corpus)
    folder = Path("runs", name)
    with suppress(KeyboardInterrupt):
        gt.Run(out=folder, callbacks=[Steps(stop)], checkpoint_seconds=0, **settings).fit()
    for picture in folder.rglob("curves.png"):
        picture.unlink()
    if name == "encoder-frozen":  # Its grammar holds an absolute path, and resuming needs none.
        (folder / "grammar.safetensors").unlink()
    unbroken = gt.Run(**settings)
    grammar = unbroken.fit()
    with TemporaryDirectory() as scratch:
        _, steps = resume(shutil.copytree(folder, Path(scratch, name)), corpus)
    assert steps, f"The run {name} ended before step {stop}."
    return grammar, {"steps_left": steps, "losses": losses(unbroken)}


def write_grammars(grammars, corpus):
    labelled = gt.prune(grammars["table"], top_binary=12)
    labelled.labeller = gt.train_labeller(labelled, corpus)
    members = [grammars[name] for name in ("table", "neural", "prior")]
    grammars = grammars | {
        "pruned-and-labelled": labelled,
        "bfloat16": copy.deepcopy(grammars["table"]).bfloat16(),
        "ensemble": gt.Ensemble([*members, gt.TextPrior.from_text(corpus)]),
    }
    frozen = grammars["encoder-frozen"].encoder
    frozen.name = frozen.source = ENCODER  # The constructor made them absolute.
    expected = {}
    for name, grammar in grammars.items():
        expected[name] = results(grammar, corpus)  # First, so that the pickle holds any caches.
        if not isinstance(grammar, gt.Ensemble):  # It has no file format.
            grammar.save(f"grammars/{name}.safetensors")
        if name == "encoder-fine-tuned":  # Release 0.2 could not pickle one that had run.
            grammar = gt.load_grammar(f"grammars/{name}.safetensors")
        torch.save(grammar, f"pickles/{name}.pt")
    with format_2():
        labelled.save("grammars/pruned-and-labelled.format-2.safetensors")
        grammars["prior"].save("grammars/prior.format-2.safetensors")
    return expected


def write_chunkers(corpus):
    chunkers = {
        "plain": gt.train_chunker(corpus, pattern="base-np", context=1),
        "weighted": gt.train_chunker(
            corpus, pattern="base-np", learn_weights=True, frequent_words=3
        ),
    }
    for name, chunker in chunkers.items():
        chunker.save(f"chunkers/{name}.safetensors")
    with format_2():
        chunkers["plain"].save("chunkers/plain.format-2.safetensors")
    return {name: chunks(chunker, corpus[:3]) for name, chunker in chunkers.items()}


def write_lightning(kind, corpus):
    fit_module(kind, corpus, seed=0, epochs=1).save_checkpoint(f"lightning/{kind}.ckpt")
    return results(fit_module(kind, corpus, seed=0, epochs=3).lightning_module.grammar, corpus)


def write_all():
    """Write every file into the working directory."""
    for folder in ("grammars", "pickles", "chunkers", "lightning"):
        Path(folder).mkdir()
    gt.write_corpus(gt.toy_treebank(60).filter_length(5, 8)[:12], "toy.mrg", "penn")
    corpus = gt.read_corpus("toy.mrg")
    write_encoder(corpus)
    grammars, runs = {}, {}
    for name in RUNS:
        grammars[name], runs[name] = write_run(name, corpus)
    expected = {
        "grammars": write_grammars(grammars, corpus),
        "chunkers": write_chunkers(corpus),
        "runs": runs,
        "lightning": {kind: write_lightning(kind, corpus) for kind in MODULES},
    }
    Path("expected.json").write_text(json.dumps(expected, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    target = STORED.absolute() / gt.__version__
    if target.exists():
        raise SystemExit(f"{target} is never rewritten. Raise __version__ first.")
    with TemporaryDirectory() as scratch, chdir(scratch):
        write_all()
        shutil.copytree(scratch, target)
