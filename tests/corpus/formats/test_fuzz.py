"""A file written in one format is read as that format, or refused."""

import io
import random
from functools import cache

import pytest

from grammar_torch.corpus import read_corpus
from grammar_torch.errors import CorpusError
from tests.corpus.layouts import LAYOUTS, file_of, random_tree, reading_of, right_reading

pytestmark = pytest.mark.filterwarnings("ignore::grammar_torch.errors.GrammarTorchWarning")

SEEDS = range(30)
SAVED_AS = [
    str.encode,
    lambda text: text.rstrip().encode(),
    lambda text: f"\n\n{text}\n\n".encode(),
    lambda text: text.replace("\n", " \n").encode(),
    lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    lambda text: text.encode("utf-16"),
]


@cache
def drawn(seed):
    generator = random.Random(seed)
    treebank = [random_tree(generator) for _ in range(generator.choice([1, 2, 2, 3, 5, 15]))]
    return treebank, generator.choice(SAVED_AS)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_read_rightly_or_refused(name):
    layout = LAYOUTS[name]
    for seed in SEEDS:
        treebank, save = drawn(seed)
        data = save(file_of(layout, treebank))
        try:
            corpus = read_corpus(io.BytesIO(data), column=layout.column)
        except CorpusError:
            # Only a very short file leaves room for doubt.
            assert layout.format is None or len(treebank) < 5, data
        else:
            # `(S (NP Ada) (VP rang))` has the same words and spans with tags or without.
            assert corpus.format == layout.format or corpus.token_count == 2 * len(corpus), data
            assert reading_of(corpus) == right_reading(layout, treebank), data
        if layout.column:
            with pytest.raises(CorpusError, match=f"--column {layout.column}"):
                read_corpus(io.BytesIO(data))


def test_each_file_of_a_mixed_folder_keeps_its_own_format():
    readable = [layout for layout in LAYOUTS.values() if layout.format and not layout.column]
    for seed in SEEDS:
        generator = random.Random(seed)
        files, expected = [], []
        for layout in generator.sample(readable, 4):
            treebank = [random_tree(generator) for _ in range(6)]
            files.append(io.StringIO(file_of(layout, treebank)))
            expected += right_reading(layout, treebank)
        assert reading_of(read_corpus(files)) == expected
