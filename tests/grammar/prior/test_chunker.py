import itertools
import json
import math
import random
import re

import pytest
import torch

import grammar_torch as gt
from grammar_torch.corpus.sentence import keep_positions, word_positions
from grammar_torch.grammar.prior import chunker as module
from grammar_torch.grammar.prior.chunker import MOVES, Chunker
from grammar_torch.grammar.prior.habits import WordHabits
from grammar_torch.grammar.prior.marks import MarkedWords
from tests.grammar.examples import RAW, text

PAIRS = ["".join("BIOS"[state] for state in move) for move in MOVES]


def marked(sentences):
    return [MarkedWords.of(each.words, word_positions(each)) for each in sentences]


TEXT = marked(RAW)
HABITS = WordHabits.count(TEXT)


def taggings(sentence, counts):
    """Each well-formed string of states, with its weight, straight from the definition."""
    tokens = []
    for word, at_mark in zip(sentence.words, sentence.at_mark, strict=False):
        names = word.lower(), f"a word in {word[-2:]}", "an unseen word"
        tokens += ["a mark"] * at_mark + [next(name for name in names if name in counts)]

    def weight(token, pair):
        def total(pair):
            emitted = [name for name in counts if (name == "a mark") == (pair[0] == "S")]
            return sum(counts[name][PAIRS.index(pair)] for name in emitted), len(emitted)

        (count, size), closes = total(pair), HABITS.of([token])[0].closes
        move = (count + 0.1) / sum(total(p)[0] + 0.1 for p in PAIRS if p[0] == pair[0])
        guidance = {"I": min(closes, 0), "O": -max(closes, 0)}.get(pair[0], 0) * (pair[1] in "BO")
        emission = (counts[token][PAIRS.index(pair)] + 0.1) / (count + 0.1 * size)
        return move * emission * math.exp(guidance)

    for states in itertools.product(*("S" if t == "a mark" else "BIO" for t in tokens), "S"):
        if re.fullmatch("(S(BI+|O)+)+S", tagging := "".join(states)):
            steps = [(token, tagging[at : at + 2]) for at, token in enumerate(tokens)]
            yield tagging, steps, math.prod(weight(*step) for step in steps)


def test_chunk_marginals_are_those_of_enumeration():
    draw = random.Random(0).uniform
    names = Chunker.learn(TEXT, HABITS, True).counts
    counts = {name: [draw(0, 3) for _ in MOVES] for name in names}
    batch = marked(text("the old dog saw , a frog", "dog", "The cat ran zz"))
    found = Chunker(counts, HABITS, True).chunk_marginals(batch)
    expected = torch.zeros_like(found)
    for chart, sentence in zip(expected, batch, strict=True):
        weights = {tagging: weight for tagging, _, weight in taggings(sentence, counts)}
        for tagging, weight in weights.items():
            for chunk in re.finditer("BI+", tagging.replace("S", "")):
                chart[chunk.span()] += weight / sum(weights.values())
    assert expected.count_nonzero() == 6 + 1 + 6
    torch.testing.assert_close(found, expected)


def test_an_iteration_gives_the_expected_counts_of_enumeration(monkeypatch):
    short = marked(text("the dog saw the cat", "the cat , the dog ran"))
    monkeypatch.setattr(module, "_MOST_ITERATIONS", 1)
    with torch.inference_mode():
        found = Chunker.learn(short, HABITS, True).counts
    expected = {name: [0] * len(MOVES) for name in found}
    for sentence in short:
        listed = [*taggings(sentence, dict.fromkeys(found, [1] * len(MOVES)))]
        for _, steps, weight in listed:
            for token, pair in steps:
                expected[token][PAIRS.index(pair)] += weight / sum(each[2] for each in listed)
    for name, row in expected.items():
        assert found[name] == pytest.approx(row, abs=0.006)


@pytest.mark.parametrize(
    "damage", [lambda c: c.pop("a mark"), lambda c: c["the"].pop(), lambda c: c.update(x=[-1] * 10)]
)
def test_impossible_counts_are_refused(damage):
    counts = json.loads(json.dumps(Chunker.learn(TEXT, HABITS, True).counts))
    damage(counts)
    with pytest.raises(ValueError, match="impossible"):
        Chunker.from_json(counts, HABITS, True)


def test_most_chunks_of_biomedical_text_are_phrases(data):
    trees = gt.read_corpus(sorted((data / "craft").glob("*2.tree")))
    trees = [gt.Sentence(each.words, None, each.brackets) for each in trees if 5 < len(each) < 40]
    words = marked(trees)
    chunker = Chunker.learn(words, WordHabits.count(words), True)
    chunks = (chunker.chunk_marginals(words[:300]) > 0.5).nonzero().tolist()
    gold = [keep_positions(each, word_positions(each)).spans for each in trees[:300]]
    assert len(chunks) > 600
    assert sum((i, j) in gold[row] for row, i, j in chunks) > 0.65 * len(chunks)
