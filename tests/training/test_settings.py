import re
from pathlib import Path

import pytest

from grammar_torch.errors import ConfigError
from grammar_torch.grammar.file_format.registry import grammar_kinds
from grammar_torch.training import Run, Settings, Stage
from tests.training.reference import toy_corpus

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.stem)
def test_a_shipped_config_survives_saving(path, tmp_path):
    settings = Settings.create(path)
    settings.save(tmp_path / "copy.yaml")
    assert Settings.create(tmp_path / "copy.yaml") == settings


def test_every_setting_is_documented():
    page = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    train = page.split("\n## train\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `--([\w-]+).* \| (\S.*) \| (stage|run) \|$", train, re.MULTILINE)
    documented = [(flag.replace("-", "_"), scope) for flag, _, scope in rows]
    assert sorted(documented) == sorted(
        (name, "stage" if name in Stage.__dataclass_fields__ else "run")
        for name in Settings.__dataclass_fields__.keys() - {"corpus"}  # That one is positional.
    )


def test_the_help_of_grammar_names_each_kind_that_has_a_random_start():
    ours = {k for k, cls in grammar_kinds().items() if cls.__module__.startswith("grammar_torch.")}
    listed = Settings.__dataclass_fields__["grammar"].metadata["help"].split(": ")[1].split(", ")
    assert set(listed[:-1]) == ours - {"sparse"}


def test_stages_inherit_from_the_top_and_overrides_beat_both(tmp_path):
    path = tmp_path / "c.yaml"
    path.write_text("max_length: 9\nfloor: 1e-9\nstages:\n- {iterations: 5}\n- {max_length: 4}\n")
    first, second = Settings.create(path).schedule()
    assert (first.max_length, first.iterations, second.max_length, second.floor) == (9, 5, 4, 1e-9)
    assert [stage.max_length for stage in Settings.create(path, max_length=7).schedule()] == [7, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("iteratons: 3", "no setting 'iteratons'. Did you mean 'iterations'"),
        ("iterations: many", "iterations must be a whole number"),
        ("iterations: true", "iterations must be a whole number"),
        ("restarts: 0", "restarts must be at least 1"),
        ("floor: .nan", "floor must be a finite number"),
        ("brackets: all", "one of keep, none, right, left"),
        ("brackets:", "one of keep, none, right, left"),
        ("betas: [0.9]", "a list of 2"),
        ("min_length: 5\nmax_length: 4", "below min_length"),
        ("seed: 1\nseed: 2", "line 2 sets seed again"),
        ("stages: [{}, {sead: 1}]", "stage 2: There is no setting 'sead'"),
        ("stages: [{seed: 1}]", "stage 1: seed holds for the whole run"),
        ("- 1", "expected lines"),
        ("a: [", "not valid YAML"),
        ("a: !!python/name:print", "not valid YAML"),
    ],
)
def test_a_bad_config_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(ConfigError, match=rf"c\.yaml: .*{message}"):
        Settings.create(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grammar": "tabel"}, "Did you mean 'table'"),
        ({"sizes": {"rank": 3}}, "no size 'rank'"),
        ({"method": "em", "objective": "conditional"}, "Set method to gradient"),
        ({"resume": True}, "Give out"),
    ],
)
def test_settings_at_odds_are_refused_before_training(settings, message):
    with pytest.raises(ConfigError, match=message):
        Run(toy_corpus(5), **settings)
