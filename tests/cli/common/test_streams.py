"""What commands print to terminals, pipes, tables and closed streams."""

import json
import os
import sys
from pathlib import Path

import pytest

import grammar_torch as gt
from grammar_torch.cli.main import main
from grammar_torch.grammar.cfg.sampling import Sampler
from tests.forking import child

WORD = "\x1b]0;red\x07\x9bm"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("t.txt").write_text(f"a {WORD} a\n" * 3, encoding="utf-8")
    gt.PCFG.random(gt.Vocabulary(["a", WORD]), 2).save("g")


@pytest.fixture
def on_terminal(monkeypatch):
    def run(*words):
        screen, terminal = os.openpty()
        with os.fdopen(terminal, "w") as stream, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            assert main([word.format(terminal=terminal) for word in words]) == 0
            print("END", flush=True)
            shown = b""
            while b"END" not in shown:
                shown += os.read(screen, 2**16)
        os.close(screen)
        return shown.decode().partition("END")[0]

    return run


@pytest.mark.parametrize(
    "line",
    [
        "parse g t.txt --format text",
        "surprisal g t.txt --format text",
        "generate g -n 4 --max-length 5",
        "convert t.txt --format text --to penn",
        "show g --top 2",
    ],
)
def test_control_characters_are_spelled_out_on_a_terminal_and_exact_in_a_pipe(
    cli, on_terminal, line
):
    shown = on_terminal(*line.split())
    assert r"\x1b]0;red\x07" in shown and not {*"\x1b\x07\x9b"} & {*shown}
    assert WORD in cli(*line.split()).out


@pytest.mark.parametrize("out", [[], ["--out", "/dev/fd/{terminal}"]])
def test_json_on_a_terminal_is_harmless_and_exact(on_terminal, out):
    shown = on_terminal("convert", "t.txt", "--format", "text", "--to", "jsonl", *out)
    assert shown.isascii() and json.loads(shown.splitlines()[0])["words"] == ["a", WORD, "a"]


def test_messages_spell_out_control_characters(cli):
    Path("t.txt").rename(name := "\x1b[31m.txt")
    for path in (name, f"missing-{name}"):
        messages = cli("convert", path, "--format", "text", "--to", "text").err
        assert r"\x1b[31m" in messages and "\x1b" not in messages


def test_surprisal_guards_formulas_in_its_table_only(cli):
    words = ["=1+1", "1989", "--", "-LRB-"]
    gt.PCFG.random(gt.Vocabulary(words), 2).save("g")
    Path("t.txt").write_text(" ".join(words))
    command = "surprisal", "g", "t.txt", "--format", "text"
    rows = [line.split("\t")[2:4] for line in cli(*command).out.splitlines()[1:]]
    assert rows == [[word, word] for word in ["'=1+1", *words[1:]]]
    assert json.loads(cli(*command, "--json").out)["words"] == words


def test_generate_stops_drawing_when_its_reader_has_gone(monkeypatch):
    drawn = []
    monkeypatch.setattr(Sampler, "draw", lambda _: drawn.append(1) or gt.Sentence(("a",)))
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert (main(["generate", "g", "-n", "10000"]), len(drawn)) == (141, 1)


def with_one_closed(descriptor, line):
    os.dup2(os.open("messages", os.O_WRONLY | os.O_CREAT), 2)
    os.close(descriptor)
    setattr(sys, ["stdin", "stdout", "stderr"][descriptor], None)  # As Python does on starting.
    return main(line.split())


@pytest.mark.parametrize(
    ("descriptor", "line", "status", "message"),
    [
        (0, "inspect -", 2, "is closed"),
        (0, "parse g", 2, "is closed"),
        (1, "convert t.txt --format text --to text --out copy", 0, ""),
        (1, "convert t.txt --format text --to text", 2, "standard output: cannot be written"),
        (2, "convert t.txt --format text --to text --out copy", 0, ""),
        (2, "inspect missing", 2, ""),
    ],
)
def test_with_a_closed_stream_a_command_works_or_says_why(descriptor, line, status, message):
    with child(with_one_closed, descriptor, line, folder=".", output="printed") as process:
        process.join(60)
    assert process.exitcode == status and message in Path("messages").read_text()
    assert not Path("printed").read_text()
    assert status or Path("copy").read_bytes() == Path("t.txt").read_bytes()
