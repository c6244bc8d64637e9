import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from grammar_torch.training import Settings


@pytest.mark.slow
def test_brackets_recover_the_generating_grammar(cli):
    outcome = cli("demo", "--sentences", 40)
    rows = {line.split()[0]: line.split()[1:] for line in outcome.out.splitlines()[-3:]}
    raw, bracketed, generating = (
        [*map(float, rows[n])] for n in ("raw", "bracketed", "generating")
    )
    assert abs(bracketed[0] - generating[0]) < 0.03
    assert bracketed[1] >= 99 > raw[1]
    assert "'a' [1.00]" in outcome.out


def test_no_sentences_are_refused(cli):
    assert cli("demo", "--sentences", 0).status == 2


@pytest.mark.parametrize("name", ["raw", "bracketed"])
def test_the_built_in_settings_are_those_of_the_configs(cli, monkeypatch, name):
    """A wheel has no configs folder, so the demo cannot read them."""
    config = Settings.create(Path(__file__).parents[2] / f"configs/palindromes-{name}.yaml")
    made = []

    def record(corpus, out, overwrite, min_count, **settings):
        made.append(Settings.create(None, **settings))
        return SimpleNamespace(fit=sys.exit)

    monkeypatch.setattr("grammar_torch.training.runs.run.Run", record)
    cli("demo")
    assert replace(config, corpus=(), valid=()) in made
