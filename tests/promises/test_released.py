"""Programs written against a release keep working. If this fails, mend the code, not the record."""

import argparse
import json
from collections import namedtuple
from dataclasses import make_dataclass
from typing import Literal

import pytest

import grammar_torch as gt
from tests.promises import surface
from tests.promises.surface import RELEASED, breaks, name_breaks

RECORDS = {path.stem: json.loads(path.read_text("utf-8")) for path in RELEASED.glob("*.json")}
FIRST = RECORDS["0.1.0"]


@pytest.mark.parametrize("version", sorted(RECORDS))
def test_all_that_a_release_offered_is_still_offered(version):
    recorded = RECORDS[version]
    found = name_breaks(recorded["names"])
    found += breaks(recorded["commands"], surface.describe_commands())
    found += breaks(recorded["settings"], surface.describe_settings())
    assert not found, "\n".join(found)


def test_a_record_is_never_replaced(tmp_path):
    path = tmp_path / "next.json"
    surface.record(path)
    assert json.loads(path.read_text()).keys() == FIRST.keys()
    path.write_text("as released")
    with pytest.raises(FileExistsError):
        surface.record(path)
    assert path.read_text() == "as released"


def test_lost_names_members_and_items_are_noticed():
    def after(key, change, *arguments):
        with pytest.MonkeyPatch.context() as patch:
            getattr(patch, change)(*arguments)
            return " ".join(name_breaks({key: FIRST["names"][key]}))

    def owner(cls, name):
        return next(base for base in cls.__mro__ if name in vars(base))

    assert "gone" in after("gt.grammar:prune", "delattr", gt.grammar, "prune")
    assert "gone" in after("gt:prune", "setattr", gt, "__all__", [])
    assert "gone" in after("gt.grammar:PCFG.parse", "delattr", owner(gt.PCFG, "parse"), "parse")
    assert "gone" in after(
        "gt.training:Run.history", "setattr", gt.Run, "__init__", lambda *_: None
    )
    assert "kind" in after("gt.corpus:Sentence.spans", "setattr", gt.Sentence, "spans", lambda _: 0)

    formats = ("gt.corpus:READ_FORMATS", "setattr", gt.corpus, "READ_FORMATS")
    assert "items" in after(*formats, gt.corpus.READ_FORMATS[1:])
    assert not after(*formats, ("new", *gt.corpus.READ_FORMATS))

    orphan = type("LimitError", (ValueError,), {"__module__": "grammar_torch.errors"})
    assert "bases" in after("gt.errors:LimitError", "setattr", gt.errors, "LimitError", orphan)
    fields = [*gt.Potentials._fields, "more"]
    longer = namedtuple("Potentials", fields, defaults=[0], module="grammar_torch.grammar")
    assert "unpacks" in after("gt.grammar:Potentials", "setattr", gt.grammar, "Potentials", longer)


def test_a_member_may_move_to_a_base_class(monkeypatch):
    monkeypatch.setattr(gt.corpus, "Corpus", type("Corpus", (gt.corpus.Corpus,), {}))
    key = "gt.corpus:Corpus.sample"
    assert not name_breaks({key: FIRST["names"][key]})


def test_only_signatures_that_take_every_old_call_pass():
    old = surface.parameters(lambda a, b=1, *, c=2, **rest: 0)

    def faults(function):
        return " ".join(surface.parameter_breaks(old, surface.parameters(function)))

    assert not faults(lambda a=0, b=1, d=3, *, e=4, c=2, **others: 0)
    assert not faults(lambda a, b=1, c=2, **rest: 0)
    assert "b is gone" in faults(lambda a, renamed=1, *, c=2, **rest: 0)
    assert "** is gone" in faults(lambda a, b=1, *, c=2: 0)
    assert "a has moved" in faults(lambda b=1, a=0, *, c=2, **rest: 0)
    assert "b has moved" in faults(lambda a, d=3, b=1, *, c=2, **rest: 0)
    assert "b is now keyword-only" in faults(lambda a, *, b=1, c=2, **rest: 0)
    assert "a is now positional-only" in faults(lambda a, /, b=1, *, c=2, **rest: 0)
    assert "d is new and required" in faults(lambda a, b=1, *, c=2, d, **rest: 0)
    assert "c had the default 2" in faults(lambda a, b=1, *, c=3, **rest: 0)
    assert "b had the default 1" in faults(lambda a, b, *, c=2, **rest: 0)


def test_only_commands_that_take_every_old_line_pass():
    def described(arguments):
        parser = argparse.ArgumentParser()
        for name, options in arguments.items():
            parser.add_argument(name, **options)
        return surface.describe_parser("run", parser)

    old = {"model": {}, "files": {"nargs": "+"}, "--to": {"choices": "ab", "default": "a"}}

    def faults(arguments):
        return " ".join(breaks(described(old), described(arguments)))

    assert not faults(old | {"--new": {}, "--to": {"choices": "abc", "default": "a"}})
    assert not faults(old | {"files": {"nargs": "*"}})
    assert "--to: is gone" in faults({"model": {}, "files": {"nargs": "+"}})
    assert "choices" in faults(old | {"--to": {"choices": "a", "default": "a"}})
    assert "default" in faults(old | {"--to": {"choices": "ab", "default": "b"}})
    assert "required" in faults(old | {"--to": old["--to"] | {"required": True}})
    assert "nargs" in faults(old | {"files": {}})
    assert "#1: name" in faults({"first": {}} | old)
    assert "--new: is new and required" in faults(old | {"--new": {"required": True}})


def test_only_settings_that_take_every_old_config_pass():
    def described(**keys):
        fields = [(name, *declared) for name, declared in keys.items()]
        return surface.describe_keys(make_dataclass("Settings", fields))

    old = described(seed=(int, 0), method=(Literal["a", "b"] | None, None))

    def faults(**keys):
        return " ".join(breaks(old, described(**keys)))

    assert not faults(new=(int, 1), seed=(int, 0), method=(Literal["a", "b", "c"] | None, None))
    assert "seed: is gone" in faults(method=(Literal["a", "b"] | None, None))
    assert "seed: default" in faults(seed=(int, 1), method=(Literal["a", "b"] | None, None))
    assert "method: choices" in faults(seed=(int, 0), method=(Literal["a"] | None, None))
