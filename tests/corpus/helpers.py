import io

from hypothesis import strategies as st

from grammar_torch.corpus import Bracket, Sentence, read_corpus, write_corpus


def read(text, **options):
    return read_corpus(io.StringIO(text), **options)


def written(sentences, format):
    stream = io.StringIO()
    write_corpus(sentences, stream, format)
    return stream.getvalue()


def words(corpus):
    return [" ".join(sentence.words) for sentence in corpus]


def cross(one, other):
    (i, j), (k, m) = one[:2], other[:2]
    return i < k < j < m or k < i < m < j


@st.composite
def sentences(draw, tokens, labels, tags=None):
    """Random words under random nested brackets, unary chains included."""
    chosen = draw(st.lists(tokens, min_size=1, max_size=8))
    fencepost = st.integers(0, len(chosen))
    brackets = []
    for i, j in draw(st.lists(st.tuples(fencepost, fencepost), max_size=10)):
        if i < j and not any(cross((i, j), other) for other in brackets):
            brackets.append(Bracket(i, j, draw(labels)))
    brackets.sort(key=lambda bracket: (bracket.start, -bracket.end))
    tag_row = None if tags is None else tuple(draw(tags) for _ in chosen)
    return Sentence(tuple(chosen), tag_row, tuple(brackets))
