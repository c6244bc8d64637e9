"""One pass of `scfg_train`, from Debian's speech-tools: its time, and that it computes what we do.

From the same start both give the corpus the same likelihood, and the same new rules. Its update
has one fault, which the check repeats: it does not count the last word of a sentence. A final full
stop then gets no probability, so only its first pass is timed.
"""

import re
import subprocess
import tempfile
import time
from pathlib import Path

import torch
from torch import Tensor

import grammar_torch as gt

SYMBOLS = 15


def checked_pass(corpus: gt.Corpus) -> tuple[float, str]:
    """Its seconds, less those of starting up, and both programs' likelihoods."""
    vocabulary = gt.Vocabulary(sorted({tag for sentence in corpus for tag in sentence.tokens()}))
    with tempfile.TemporaryDirectory() as folder:

        def timed(command: str) -> tuple[float, str]:
            start = time.perf_counter()
            printed = subprocess.check_output(command.split(), cwd=folder, text=True)
            return time.perf_counter() - start, printed

        Path(folder, "tags").write_text("".join(f"t{n}\n" for n in range(len(vocabulary))))
        Path(folder, "corpus").write_text("".join(_line(each, vocabulary) for each in corpus))
        timed(f"scfg_make -nonterms {SYMBOLS} -terms tags -domain prob -values random -o g0")
        (idle, _), (busy, printed) = (
            timed(f"scfg_train -grammar g0 -corpus corpus -passes {n} -o g1") for n in "01"
        )
        start, updated = (_read(Path(folder, name), len(vocabulary)) for name in ("g0", "g1"))
    theirs = float(re.findall(r"cross entropy (\S+)", printed)[0])
    ours, *expected = _our_pass(corpus, vocabulary, *start)
    assert abs(ours - theirs) < 1e-4, f"the likelihoods differ: {ours} and {theirs}"
    torch.testing.assert_close(list(updated), expected, rtol=1e-3, atol=1e-7)
    return busy - idle, f"{ours:.4f}, {theirs:.4f}"


def _our_pass(
    corpus: gt.Corpus, vocabulary: gt.Vocabulary, emissions: Tensor, rules: Tensor
) -> tuple[float, Tensor, Tensor]:
    root = torch.eye(SYMBOLS)[0].log()
    grammar = gt.PCFG(vocabulary, rules.log(), emissions.log(), root)
    tokens, lengths = grammar.encode(sentence.tokens() for sentence in corpus)
    trees = grammar.distribution(tokens, lengths, [sentence.spans for sentence in corpus])
    by_token, rule_counts, _ = (counts.detach() for counts in trees.expected_counts)
    totals = by_token.sum((0, 1)) + rule_counts.sum((1, 2))
    by_token[range(len(corpus)), lengths - 1] = 0
    word_counts = torch.zeros_like(emissions).index_add(0, tokens.flatten(), by_token.flatten(0, 1))
    nats = -trees.log_partition.sum().item() / corpus.token_count
    return nats, word_counts / totals, rule_counts / totals[:, None, None]


def _line(sentence: gt.Sentence, vocabulary: gt.Vocabulary) -> str:
    pieces = [f"t{number}" for number in vocabulary.encode(sentence.tokens())]
    for start, end in {*sentence.spans, (0, len(sentence))}:
        pieces[start] = "(" + pieces[start]
        pieces[end - 1] += ")"
    return " ".join(pieces) + "\n"


def _read(path: Path, terminals: int) -> tuple[Tensor, Tensor]:
    """Lines of `(0.2 NT0 NT1 NT0)` and `(0.1 NT0 t7)`, as emissions and rules."""
    emissions, rules = torch.zeros(terminals, SYMBOLS), torch.zeros(SYMBOLS, SYMBOLS, SYMBOLS)
    for line in path.read_text().splitlines():
        weight, *names = line.strip("()").split()
        parent, *children = (int(name.lstrip("NTt")) for name in names)
        if len(children) == 2:
            rules[parent, *children] = float(weight)
        else:
            emissions[children[0], parent] = float(weight)
    return emissions, rules
