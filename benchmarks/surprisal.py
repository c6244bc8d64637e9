"""All prefixes of a batch: against its inside pass on the torch path, and against genlm-grammar.

With `--subcategories`, it times the whole command under a grammar of learned subcategories instead.
"""

import argparse
import math
import os
import statistics
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import torch

import grammar_torch as gt
from benchmarks.commands import seconds
from benchmarks.harness import data_path, median_seconds, print_table
from benchmarks.parsing import PEER_SENTENCES, QUICK
from benchmarks.peers import INSTALL, load_genlm
from grammar_torch.grammar import Terminal
from grammar_torch.grammar.cfg.productions import START

ROUNDS = 7


def for_genlm(grammar):
    """The same rules as a genlm-grammar CFG. Nonterminals are tuples, to tell them from tokens."""
    genlm = load_genlm()
    peer = genlm.CFG(genlm.Float, (START,), set(grammar.vocabulary))
    for parent, children, probability in grammar.productions():
        body = [child.token if isinstance(child, Terminal) else (child,) for child in children]
        peer.add(probability, (parent,), *body)
    return peer


def peer_log_probabilities(model, tokens):
    """Of each token and then the end, given the tokens before."""
    following = enumerate([*tokens, model.eos])
    return [math.log(model.p_next(tuple(tokens[:at]))[token]) for at, token in following]


def against_genlm(grammar, sentences):
    genlm = load_genlm()
    found = grammar.surprisal(sentences)
    ours = median_seconds(lambda: grammar.surprisal(sentences), repeats=ROUNDS)
    yield ["grammar.surprisal, with entropies", f"{ours:.4f}", "", ""]
    for name, kind in [
        ("EarleyLM", genlm.EarleyLM),
        ("EarleyLM, rescaled", load_genlm("genlm.grammar.parse.earley_rescaled").EarleyLM),
        ("CKYLM", load_genlm("genlm.grammar.parse.cky").CKYLM),
    ]:
        # On this grammar its default solver for Z gives up far from the answer, so it gets its
        # other one. Its set-up is not timed, and ours is.
        with patch.object(genlm.CFG, "agenda", genlm.CFG.naive_bottom_up):
            model = kind(genlm.locally_normalize(for_genlm(grammar)))
        start = time.perf_counter()
        expected = [peer_log_probabilities(model, tokens) for tokens in sentences]
        theirs = time.perf_counter() - start
        difference = max(
            abs(bits + nats / math.log(2))
            for sentence, row in zip(found, expected, strict=True)
            for bits, nats in zip([*sentence.surprisal, sentence.end], row, strict=True)
        )
        assert difference < 1e-6, f"{name} differs by {difference} bits"
        yield [name, f"{theirs:.2f}", f"{theirs / ours:,.0f}×", f"{difference:.0e}"]


def against_inside(name, grammar, sentences):
    """Both start from the grammar's parameters. They take turns, as the host's pace varies."""
    batch = grammar.encode(sentences)
    row = [name, f"{len(sentences)} × {batch[0].shape[1]}"]
    for with_backward in (False, True):

        def run(score, with_backward=with_backward):
            with torch.set_grad_enabled(with_backward):
                scores = score(*batch)
                if with_backward:
                    scores[scores.isfinite()].sum().backward()

        sides = grammar.log_probability, lambda *batch: grammar.prefix_log_probabilities(*batch)[0]
        turns = [
            [median_seconds(partial(run, side), 1, 0) for side in sides] for _ in range(ROUNDS + 1)
        ]
        inside, prefixes = map(statistics.median, zip(*turns[1:], strict=True))
        row += [f"{1e3 * inside:.1f} ms", f"{1e3 * prefixes:.1f} ms", f"{prefixes / inside:.2f}"]
    return row


def with_subcategories(folder: Path) -> None:
    """Train on NLTK's sample below wsj_0140, and time the command on 20 later sentences."""
    files = sorted(data_path("nltk_data/corpora/treebank/combined").glob("wsj_*.mrg"))
    grammar = gt.induce(files[:139], config="split-merge", progress=False)
    later = [tree.words for tree in gt.read_corpus(files[139:]) if len(tree) == 25][:20]
    grammar.save(saved := folder / "grammar.safetensors")
    gt.write_corpus(map(gt.Sentence, later), text := folder / "text.txt", "text")
    words = ["surprisal", str(saved), str(text)]
    taken = seconds(Path(__file__).parents[1], words, OMP_NUM_THREADS="1")
    total = grammar.next_token(later[0][:12]).log_probabilities.exp().sum().item()
    sizes = f"{len(grammar.symbols):,}", f"{len(grammar.members[0].rules):,}", f"{len(later)} × 25"
    header = ["Subcategories", "Rules", "Batch", "Whole command", "Next word's sum, less one"]
    print_table(header, [[*sizes, f"{taken:.1f} s", f"{total - 1:.0e}"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subcategories", action="store_true")
    if parser.parse_args().subcategories:
        with tempfile.TemporaryDirectory() as scratch:
            with_subcategories(Path(scratch))
        return
    os.environ["GRAMMAR_TORCH_KERNELS"] = "0"
    torch.set_num_threads(1)  # As the peer has.
    folder = data_path("wsj-tags")
    train, test = (gt.read_corpus(folder / f"{name}.mrg.gz") for name in ("train", "test"))
    table = gt.induce(train, 15, max_length=14, sample=1042, iterations=40, **QUICK)
    pruned = gt.prune(table, top_binary=20, top_lexical=10)

    def between(least, most, count):
        return [s.tags for s in test if least <= len(s) <= most][:count]

    torch.manual_seed(0)
    words, long = table.vocabulary, between(36, 40, 32)
    cases = [
        ("450 rules", pruned, between(1, 14, PEER_SENTENCES)),
        ("450 rules", pruned, between(11, 14, 128)),
        ("450 rules", pruned, long),
        ("Table, 15 symbols", table, long),
        ("Neural, 30 + 60", gt.NeuralPCFG(words), long[:4]),
        ("Low-rank, 250 + 500, rank 500", gt.LowRankPCFG(words), long[:4]),
        ("Simple, 512 + 1,024", gt.SimplePCFG(words, 512), long[:4]),
    ]
    header = ["Grammar", "Batch", "Inside", "Prefixes", "Ratio"]
    header += ["Inside and backward", "Prefixes and backward", "Ratio"]
    print_table(header, (against_inside(*case) for case in cases))

    if find_spec("genlm") is None:
        print(f"To compare with genlm-grammar too, install it: {INSTALL}")
        return
    short = between(1, 14, len(test))
    possible = pruned.log_probabilities(short).isfinite().tolist()
    sentences = [tags for tags, ok in zip(short, possible, strict=True) if ok][:PEER_SENTENCES]
    header = [f"{len(sentences)} sentences", "Seconds", "Against ours", "Largest difference, bits"]
    print_table(header, against_genlm(pruned, sentences))


if __name__ == "__main__":
    main()
