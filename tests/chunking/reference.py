"""The paper's definitions, followed to the letter: scan for each tile, and list every cover."""

import functools
import random
from collections import Counter
from itertools import combinations

from grammar_torch.corpus import Bracket, Corpus, Sentence


def sentence(text):
    """From "a [ b c ] d", with "[X" for a label and "word/TAG" for tagged words."""
    tokens, brackets = [], []
    for item in text.split():
        if item.startswith("["):
            start, label = len(tokens), item[1:] or None
        elif item == "]":
            brackets.append(Bracket(start, len(tokens), label))
        else:
            tokens.append(item)
    if "/" not in text:
        return Sentence(tuple(tokens), None, tuple(brackets))
    return Sentence(*zip(*(token.split("/") for token in tokens), strict=True), tuple(brackets))


def corpus(*texts):
    return Corpus(map(sentence, texts))


def toy_corpus(size, seed):
    """Only the word tells a PP, "of/IN", from an SBAR, "if/IN"."""
    rng = random.Random(seed)

    def noun_phrase():
        words = ["the/DT"] * rng.randint(0, 1) + ["big/JJ"] * rng.randint(0, 2) + ["dog/NN"]
        return f"[NP {' '.join(words)} ]"

    links = ["[PP of/IN ]", "[SBAR if/IN ]", "and/CC"]
    return corpus(
        *(
            f"{noun_phrase()} [VP sees/VB ] {noun_phrase()} {rng.choice(links)} {noun_phrase()} ./."
            for _ in range(size)
        )
    )


def padded(tokens, context):
    return [*range(-context, 0), *tokens, *range(1, context + 1)]


def situated(tokens, start, end, context):
    row = padded(tokens, context)
    left, right = row[start : start + context], row[end + context : end + 2 * context]
    return [*left, "[", *tokens[start:end], "]", *right]


def occurrences(part, rows):
    return sum(row[at : at + len(part)] == part for row in rows for at in range(len(row)))


@functools.lru_cache(maxsize=16)
def substring_counts(rows):
    return Counter(row[i:j] for row in rows for i, j in combinations(range(len(row) + 1), 2))


def tile_counts(training, tokens, span, context):
    """{(start, end): (positive, total)} for every tile of the candidate."""
    texts = [padded(s.words, context) for s in training]
    instances = [
        situated(s.words, i, j, context)
        for s in training
        for i, j, label in s.brackets
        if label == span.label
    ]
    positives, totals = (substring_counts(tuple(map(tuple, rows))) for rows in (instances, texts))
    candidate = tuple(situated(tokens, span.start, span.end, context))
    counts = {}
    for start in range(len(candidate)):
        for end in range(start + 1, len(candidate) + 1):
            tile = candidate[start:end]
            plain = tuple(symbol for symbol in tile if symbol not in ("[", "]"))
            if plain and plain != tile:
                counts[start, end] = positives[tile], totals[plain]
    return counts


def covers(counts, length, context, threshold):
    tiles = [tile for tile, (hits, total) in counts.items() if total and hits / total > threshold]
    chains = [[tile] for tile in tiles if tile[0] <= context]
    for chain in chains:
        start, end = chain[-1]
        chains.extend([*chain, (i, j)] for i, j in tiles if start < i <= end < j)
    return [chain for chain in chains if chain[-1][1] >= context + length + 2]


def measures(cover, length):
    """Size, context and overlap."""
    stretch = cover[-1][1] - cover[0][0]
    return len(cover), stretch - length - 2, sum(j - i for i, j in cover) - stretch


def statistics(all_covers, length):
    if not all_covers:
        return 0, 0, 0, 0
    sizes, contexts, overlaps = zip(*(measures(c, length) for c in all_covers), strict=True)
    return len(all_covers), min(sizes), max(contexts), max(overlaps)


def chunk(training, tokens, labels, context, threshold):
    ranked = []
    for start in range(len(tokens)):
        for end in range(start + 1, len(tokens) + 1):
            for place, label in enumerate(labels):
                span, length = Bracket(start, end, label), end - start
                counts = tile_counts(training, tokens, span, context)
                found = covers(counts, length, context, threshold)
                number, size, outside, overlap = statistics(found, length)
                if number:
                    ranked.append(((-number, size, -outside, -overlap, start, place, end), span))
    taken = []
    for _, span in sorted(ranked):
        if all(span.end <= other.start or other.end <= span.start for other in taken):
            taken.append(span)
    return tuple(sorted(taken))
