"""Extras go through each command, and through the functions behind it."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import grammar_torch as gt
from grammar_torch.corpus.palindromes import PALINDROME_GRAMMAR
from tests.grammar.examples import treebank

DECLARED = {"per_token": {"n": [1, 2, 3, 4]}, "per_span": {"s": [[0, 4, 0.5]]}}
RECORDS = [
    {"words": ["a", "b", "b", "a"], "id": 1, "source": "web", **DECLARED},
    {"words": ["a", "b"], "id": 2},
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pal.pcfg").write_text(PALINDROME_GRAMMAR)
    Path("in.jsonl").write_text("".join(json.dumps(record) + "\n" for record in RECORDS))


def records(outcome):
    assert outcome.status == 0, outcome.err
    return list(map(json.loads, outcome.out.splitlines()))


def test_inspect_lists_extras(cli):
    assert records(cli("inspect", "in.jsonl", "--json"))[0]["extras"] == {
        "per_sentence": {"id": 2, "source": 1},
        "per_token": {"n": 1},
        "per_span": {"s": 1},
    }
    assert "per sentence  'id', 'source' ('source' is in only 1" in cli("inspect", "in.jsonl").out


def test_convert_moves_extras_with_the_tokens(cli):
    Path("c").write_text(json.dumps({"words": ["a", ",", "b", "."], "id": 1, **DECLARED}))
    [record] = records(cli("convert", "c", "--to", "jsonl", "--drop-punctuation"))
    assert record["id"] == 1
    assert (record["per_token"], record["per_span"]) == ({"n": [1, 3]}, {"s": [[0, 2, 0.5]]})


def test_parse_prints_extras_and_reads_its_own_output(cli):
    outcome = cli("parse", "pal.pcfg", "in.jsonl", "--json")
    good, failed = first = records(outcome)
    assert (good["source"], good["per_sentence"]) == ("in.jsonl:1", {"source": "web"})
    assert DECLARED.items() <= good.items()
    assert (failed["id"], failed["failure"]) == (2, "no derivation")

    Path("in.jsonl").write_text(outcome.out)
    again = cli("parse", "pal.pcfg", "in.jsonl", "--json")
    assert records(again) == first
    assert "Read the output of parse --json" in again.err
    [record, _] = records(cli("convert", "in.jsonl", "--to", "jsonl"))
    assert record == RECORDS[0] | {"brackets": [[0, 4, "S"], [1, 4, "C"], [1, 3, "S"]]}
    [worst] = records(cli("parse", "pal.pcfg", "in.jsonl", "--json", "--least-sure", 1))
    assert worst == failed


def test_surprisal_prints_extras(cli):
    found = records(cli("surprisal", "pal.pcfg", "in.jsonl", "--json"))
    assert [record["id"] for record in found] == [1, 2]


def test_output_with_no_place_for_extras_says_so(cli):
    assert cli("parse", "pal.pcfg", "in.jsonl").err.count("Only --json prints the extras") == 1


def test_trees_chunks_and_clusters_keep_the_extras_of_their_sentences():
    corpus = gt.Corpus(
        replace(sentence, extras={"id": at, "word": gt.PerToken(sentence.words)})
        for at, sentence in enumerate([*treebank(), *treebank()])
    )
    preprocessing = gt.Preprocessing("tags", drop_punctuation=True)
    vocabulary = gt.Vocabulary.build(sentence.tags for sentence in corpus)
    grammar = gt.PCFG.random(vocabulary, 3, preprocessing=preprocessing)
    parses = grammar.parse_all(corpus, k_best=2)
    chunks = gt.extract_patterns(corpus, "base-np")
    results = [
        [parse.sentence for parse in parses],
        [parse.k_best[-1].sentence for parse in parses],
        [parse.sentence for parse in grammar.parse_all(corpus, max_length=1)],
        [found.annotated() for found in grammar.confidences(corpus)],
        gt.train_chunker(chunks).chunk_corpus(chunks),
        gt.cluster_brackets(corpus).labelled,
    ]
    for result in results:
        assert [sentence.extras for sentence in result] == [sentence.extras for sentence in corpus]
