"""Run the manual's shell examples in this process, on toy files and with a token of training."""

import io
import os
import re
import shlex
import subprocess
import sys
from itertools import cycle
from pathlib import Path

import grammar_torch as gt
from grammar_torch.chunking import extract_patterns
from grammar_torch.cli.main import command_parser

ROOT = Path(__file__).parents[1]
BRIEFLY = "--iterations 1 --restarts 1 --sample 8 --min-batches 1 --devices 1 --report-spans 0"
# They install, fetch or start other machines. The flags that they pass to us are still checked.
NOT_RUN = ("make", "pip", "python", "ipython", "torchrun", "srun")
TREES = ["train.mrg", "dev.mrg", "test.mrg", "gold.mrg", "my-trees.mrg", "wsj/a.mrg"]
TREES += [f"data/wsj-tags/{part}.mrg.gz" for part in ("train", "dev", "test")]
TREES += ["nltk_data/corpora/treebank/combined/wsj_0001.mrg"]


def lay_out_files(commands):
    """Make, in the current folder, the files that the examples suppose their reader to have."""
    trees = gt.toy_treebank(40).filter_length(max_length=14)
    Path("configs").symlink_to(ROOT / "configs")
    for name in TREES:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        gt.write_corpus(trees, name, "penn")
    for name in ("train.txt", "test.txt", "tagged.txt"):
        gt.write_corpus(extract_patterns(trees, "base-np"), name, "conll")
    for name in ("text.txt", "my-text.txt", "unread.txt"):
        Path(name).write_text("".join(" ".join(tree.words) + "\n" for tree in trees))
    fresh = (" ".join(tree.words).replace(" .", ".") for tree in gt.toy_treebank(30, seed=1))
    Path("articles.txt").write_text("\n\n".join(fresh))
    Path("my.yaml").write_text("nonterminals: 4\n")
    for name in ("run", "runs/first", "runs/second", "runs/third"):
        if name in commands.split() and f"--out {name}" not in commands:
            gt.induce(trees, 3, restarts=1, iterations=1, report_spans=0, out=name)


def answer_some(questions):
    """Confirm a guess, reject one and leave one, and so on through the file."""
    marks = cycle(["", "!", "?"])
    text, count = re.subn(r"(\[\w*)\?", lambda found: found[1] + next(marks), questions.read_text())
    assert count > 2
    questions.write_text(text)


class Shell:
    def __init__(self, cli, monkeypatch, encoder):
        self.cli, self.monkeypatch, self.encoder = cli, monkeypatch, encoder

    def run(self, block):
        for line in block.replace("\\\n", " ").splitlines():
            if line.startswith("$EDITOR "):
                answer_some(Path(line.split()[1]))
                continue
            words = shlex.split(os.path.expandvars(line), comments=True)
            target = words.pop() if words[-2:-1] == [">"] and words.pop(-2) else None
            text = ""
            while words:
                end = words.index("|") if "|" in words else len(words)
                text, words = self.command(words[:end], text), words[end + 1 :]
            if target:
                Path(target).write_text(text)

    def command(self, words, text):
        ours = [Path(word).name in ("grammar-torch", "grammar_torch") for word in words]
        if words[0] in ("echo", "awk"):
            return subprocess.check_output(words, input=text, text=True)
        if words[0] == "export":
            for assignment in words[1:]:
                self.monkeypatch.setenv(*assignment.split("="))
            return ""
        assert ours[0] or words[0] in NOT_RUN, words
        if not any(ours):
            return ""
        name, *flags = words[ours.index(True) + 1 :]
        command_parser(name).parse_args(flags)
        # These have tests of their own.
        if not ours[0] or name in ("demo", "check") or any("$PTB" in flag for flag in flags):
            return ""
        flags = ["cpu" if flag.startswith("cuda") else flag for flag in flags]
        if name == "train":
            flags += BRIEFLY.split()
            if {"configs/encoder.yaml", "configs/few-trees.yaml"}.intersection(flags):
                flags += ["--encoder", self.encoder, "--min-trees", "10"]
        self.monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        outcome = self.cli(name, *flags)
        assert outcome.status == 0, f"{shlex.join(words)}\n{outcome.err}"
        return outcome.out
