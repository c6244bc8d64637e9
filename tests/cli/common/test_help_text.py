import pytest

from grammar_torch.cli.main import COMMANDS, command_parser
from tests.promises.reference import parsers


def help_of(parser):
    return " ".join(parser.format_help().split())


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_no_python_types_and_no_empty_defaults(command):
    for _, parser in parsers(command, command_parser(command)):
        for noise in ("type:", "default: null", "default: None", "default: False"):
            assert noise not in help_of(parser)


def test_help_gives_real_defaults_once_and_marks_required_flags():
    assert "how many to draw (default: 10) --seed" in help_of(command_parser("generate"))
    assert "largest norm of a gradient; 0 does not clip (default: 3.0) " in help_of(
        command_parser("train")
    )
    assert "where to save the result (required)" in help_of(command_parser("prune"))
