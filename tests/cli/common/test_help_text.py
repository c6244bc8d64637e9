import re
import shlex
import subprocess
import sys

import pytest

from grammar_torch.cli.main import COMMANDS, command_parser, main
from grammar_torch.cli.train import given_settings
from grammar_torch.training.settings import Settings
from tests.promises.reference import parsers


def help_of(parser):
    return " ".join(parser.format_help().split())


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_no_python_types_and_no_empty_defaults(command):
    for _, parser in parsers(command, command_parser(command)):
        for noise in ("type:", "default: null", "default: None", "default: False", "%%"):
            assert noise not in help_of(parser)


def test_help_gives_real_defaults_once_and_marks_required_flags():
    assert "how many to draw (default: 10) --seed" in help_of(command_parser("generate"))
    assert "largest norm of a gradient; 0 does not clip (default: 3.0) " in help_of(
        command_parser("train")
    )
    assert "where to save the result (required)" in help_of(command_parser("prune"))


@pytest.fixture
def paragraphs(capsys, monkeypatch):
    def of_help(*command):
        monkeypatch.setenv("COLUMNS", "80")
        with pytest.raises(SystemExit, match="0"):
            main([*command, "--help"])
        return capsys.readouterr().out.split("\n\n")

    return of_help


def entries(paragraph):
    return re.findall(r"^  ([\w-]+)", paragraph, re.MULTILINE)


def test_the_program_leads_with_its_main_commands_and_lists_each_once(paragraphs):
    usage, _, *groups, _, _ = paragraphs()
    assert usage == "usage: grammar-torch COMMAND [FLAGS]"
    assert entries(groups[0]) == ["demo", "train", "parse", "evaluate"]
    assert [name for group in groups for name in entries(group)] == list(COMMANDS)


@pytest.mark.parametrize(("command", "first"), [("train", "--out"), ("sweep", "--grid")])
def test_training_leads_with_one_line_of_usage_and_the_common_flags(paragraphs, command, first):
    usage, _, _, _, *groups, _ = paragraphs(command)
    assert "\n" not in usage and entries(groups[0])[0] == first
    common = groups[command == "sweep"]
    assert common.startswith("common flags:")
    assert {"--out", "--config", "--valid", "--device", "--resume"} <= set(entries(common))
    assert max(len(entries(group)) for group in groups) <= 13
    assert entries(groups[-1]) == ["-h", "--json"]


@pytest.mark.parametrize("command", ["train", "sweep"])
def test_each_example_is_a_whole_command_with_valid_settings(paragraphs, command):
    title, *examples = paragraphs(command)[2].splitlines()
    assert title == "examples:" and examples
    for program, name, *words in map(shlex.split, examples):
        assert (program, name) == ("grammar-torch", command)
        arguments = command_parser(name).parse_args(words)
        Settings.create(arguments.config, **given_settings(arguments))


@pytest.mark.parametrize("command", ["", "train", "sweep"])
def test_help_needs_no_torch(command):
    words = [sys.executable, "-X", "importtime", "-m", "grammar_torch", *command.split(), "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "jsonargparse" in imported and "torch" not in imported
