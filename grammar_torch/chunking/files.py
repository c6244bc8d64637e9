"""A chunker's file: its training sentences as arrays, its settings, and any learned weights."""

from dataclasses import asdict
from itertools import chain, pairwise
from typing import Any

import numpy as np

from grammar_torch.chunking.patterns import is_flat, labels_of
from grammar_torch.chunking.ranking import LearnedRanking, PaperRanking, feature_count
from grammar_torch.chunking.settings import ChunkerSettings
from grammar_torch.corpus import Bracket, Corpus, Sentence
from grammar_torch.errors import ModelFileError
from grammar_torch.files.storage import PathLike, load_model, save_model
from grammar_torch.runtime.gc_pause import collector_paused

_KIND, _VERSION = "chunker", 1

Ranking = PaperRanking | LearnedRanking


def write_chunker(
    path: PathLike, corpus: Corpus, settings: ChunkerSettings, ranking: Ranking
) -> None:
    labels = labels_of(corpus)
    patterns = [(i, j, labels.index(label)) for s in corpus for i, j, label in s.brackets]
    arrays: dict[str, np.ndarray] = {
        "sizes": np.array([(len(s), len(s.brackets)) for s in corpus], dtype=np.int32),
        "patterns": np.array(patterns, dtype=np.int32),
    }
    metadata: dict[str, Any] = {
        "settings": asdict(settings),
        "terminals": corpus.terminals,
        "labels": labels,
    }
    layers = {"tokens": [sentence.tokens(corpus.terminals) for sentence in corpus]}
    if settings.frequent_words:
        layers["words"] = [sentence.words for sentence in corpus]
    for name, rows in layers.items():
        ids = {token: at for at, token in enumerate(dict.fromkeys(chain.from_iterable(rows)))}
        smallest_type = np.min_scalar_type(len(ids))
        arrays[name] = np.fromiter(map(ids.get, chain.from_iterable(rows)), smallest_type)
        metadata[name] = list(ids)
    if isinstance(ranking, LearnedRanking):
        arrays |= {"weights": ranking.weights, "biases": ranking.biases}
    save_model(path, _KIND, _VERSION, arrays, metadata)


@collector_paused()
def read_chunker(path: PathLike) -> tuple[Corpus, ChunkerSettings, Ranking]:
    arrays, metadata, _ = load_model(path, _KIND, _VERSION)
    try:
        settings = ChunkerSettings(**metadata["settings"])
        corpus = _corpus(arrays, metadata)
        if not is_flat(corpus):
            raise ValueError("its patterns do not fit its sentences")
        if not settings.learn_weights:
            return corpus, settings, PaperRanking()
        ranking = LearnedRanking(arrays["weights"], arrays["biases"])
        expected = feature_count(settings.context, 1 + bool(settings.frequent_words))
        if (ranking.weights.shape, ranking.biases.shape) != (
            (expected,),
            (len(labels_of(corpus)),),
        ):
            raise ValueError("its weights do not fit its settings")
        return corpus, settings, ranking
    except (LookupError, TypeError, ValueError) as error:
        raise ModelFileError(f"{path} is damaged ({error!r}). Copy or train it again.") from error


def _corpus(arrays: dict[str, np.ndarray], metadata: dict[str, Any]) -> Corpus:
    def layer(name: str) -> tuple[str, ...]:
        return tuple(map(metadata[name].__getitem__, arrays[name].tolist()))

    tokens = layer("tokens")
    words = layer("words") if "words" in arrays else tokens
    brackets = tuple(
        Bracket(i, j, metadata["labels"][x]) for i, j, x in arrays["patterns"].tolist()
    )
    if (arrays["sizes"] < 0).any() or (arrays["sizes"] > len(tokens)).any():
        raise ValueError("its sentences have impossible sizes")
    offsets = [[0, 0], *arrays["sizes"].cumsum(axis=0).tolist()]
    if not brackets or offsets[-1] != [len(tokens), len(brackets)] or len(words) != len(tokens):
        raise ValueError("its arrays differ in length")
    tagged = metadata["terminals"] == "tags"
    sentences = (
        Sentence(words[i:j], tokens[i:j] if tagged else None, brackets[first:last])
        for (i, first), (j, last) in pairwise(offsets)
    )
    return Corpus(sentences, metadata["terminals"])
