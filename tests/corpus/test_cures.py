"""A flag that a message offers must work on the file that the message is about."""

import ast
import io
import re
import shlex
import warnings
from pathlib import Path

import pytest

import grammar_torch.corpus
from grammar_torch.corpus import read_corpus
from grammar_torch.errors import GrammarTorchError

TREE = "(S (NP (PRP it)) (VP (VBD fell)))\n"
FLAG = re.compile(r"(?<![\w-])--[a-z]+(-[a-z]+)?|allow_crossing=True")
OFFER = re.compile(
    r"(?:--(?:column|group-by|terminals|format(?! is)) (?:'[^']*'|[\w.]*\w) ?"
    r"|--(?:tokenise|characters|skip-bad)\b)+|allow_crossing=True"
)


def case(*files, by_hand=None, **options):
    """Files that cause a message. `by_hand` follows a cure that leaves a choice to the user."""
    return files, options, by_hand


CASES = [
    case("(a b)"),
    case("He left (quite early) today.\n" * 3),
    case("1) he left (quite early) today\nwe (all of us) stayed"),
    case("((ab)c)\n(a(bc))", characters=True),
    case("a\nb\nc\n\nd\ne\nf\n\ng\nh\n"),
    case("[ the old bell ] rang\n[ a rope ] fell"),
    case("[ the old bell ] rang\n" + "it fell\n" * 4),
    case("[NP the old bell] [VP? rang]"),
    case("[The old bell] rang.", tokenise=True),
    case("[The old bell] rang. It fell. We left. He ran.", tokenise=True),
    case("It fell.\n\nAsk the [VP of sales] about the lone ] there.", tokenise=True),
    case("the_at bell_nn1 rang_vvd"),
    case("set the (IP address) now"),
    case("it binds ( PP 2A ) here\nit fell"),
    case("(a (b a) b)\n(a (b a)\n(b (a b) a)"),
    case("(a (b a) b)\n(a () b)"),
    case(f"{TREE}(S (NP (PRP it)\n{TREE}"),
    case("(NP (NNP New York) (CC and) (NNP Los Angeles))"),
    case(TREE, "\n"),
    case("\n", by_hand={"files": [TREE]}),
    case("Well, it rang. We left."),
    case("GGGAAACCCU\nACGUACGUAA"),
    case("鐘が鳴りました。\n綱が落ちました。"),
    case('{"words": ["a", "b", "c"], "brackets": [[0, 2], [1, 3]]}'),
    case('{"good": "a b", "bad": ["b", "a"], "at": {"my text": "c d"}, "id": "x"}'),
    case('{"good": "a b"}', column="text"),
    case('{"good": "a b"}\n{"bad": "c d"}', column="good"),
    case("id,text,Is it odd?\n1,a b,0\n2,c d,1"),
    case("1,a b\n2,c d\n3,e f"),
    case("1, a b\n2, c d\n3, e f"),
    case("2\t2\ta b\n3\t3\tc d"),
    case("id,text,text\n1,a b,c d\n2,e f,g h"),
    case("id,-x,my line\n1,a b,c d\n2,e f,g h\n3,i j,k l"),
    case("id,text\n1,a b\n2,c d", column="body"),
    case("id,text\n1,a b\n2,c d", column=7),
    case("body,body\na b,c d", column="body"),
    case("id,text\n1,a b\n2,c, d", column="text"),
    case("Sentence #,Word,Tag\nSentence: 1,A,O\n,bell,O\n,rang,O"),
    case("sent\tword\tpos\n1\ta\tDT\n1\tbell\tNN\n2\tit\tPRP\n2\tfell\tVBD"),
    case("word,pos\na,DT\nbell,NN\n\nit,PRP\nfell,VBD"),
    case("word,pos\na,DT\nbell,NN\n,\nit,PRP\nfell,VBD", column="word"),
    case("item,word\n1,a\n1,bell\n2,it\n2,fell", column="word"),
    case("n,word\n1,a\n2,bell\n1,it\n2,fell", column="word"),
    case("a/DT bell/NN", "it fell", terminals="tags"),
    case("text\na b", column="body", by_hand={"column": "text"}),
    case("text\na b", column="text", group_by="id", by_hand={"group_by": None}),
    case("a b", group_by="id", by_hand={"group_by": None}),
    case("a b", format="xml", by_hand={"format": "text"}),
    case("a b", format="penn", by_hand={"format": "text"}),
    case("a b", format="penn", skip_bad=True, by_hand={"format": "text"}),
    case("a b", "(a (b a) b)", by_hand={"format": "bare"}),
    case("1\ta\ta\tDET\t_\t_\t0\troot\t_\t_", xpos=True, by_hand={"xpos": False}),
    case("a b", encoding="hex", by_hand={"encoding": "utf-8"}),
    case("ą b".encode("cp1250"), by_hand={"encoding": "cp1250"}),
    case(("é" * 9).encode() + b" \xe9", by_hand={"encoding": "latin-1"}),
    case("a b".encode("utf-32-be"), by_hand={"encoding": "utf-32-be"}),
]
# These name a flag, and offer nothing.
NO_OFFERS = re.compile(r"--\w+ was not used|^--group-by$|parse --json")


def outcome(files, options):
    """The error, if there is one, and all that the user is told."""
    streams = [io.BytesIO(f if isinstance(f, bytes) else f.encode()) for f in files]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            read_corpus(streams, **options)
        except GrammarTorchError as error:
            return error, [str(error)]
    return None, [str(warning.message) for warning in caught]


def keywords(offer):
    if offer == "allow_crossing=True":
        return {"allow_crossing": True}
    flags = (shlex.split(flag) for flag in f" {offer}".split(" --")[1:])
    return {name.replace("-", "_"): value[0] if value else True for name, *value in flags}


@pytest.mark.parametrize(("files", "options", "by_hand"), CASES)
def test_each_offered_cure_works(files, options, by_hand):
    _, messages = outcome(files, options)
    offers = [found[0] for message in messages for found in OFFER.finditer(message)]
    cures = [by_hand] if by_hand else list(map(keywords, offers))
    assert messages
    assert cures
    assert not (by_hand and "--skip-bad" in offers)
    for cure in cures:
        changed = options | cure
        error, later = outcome(changed.pop("files", files), changed)
        assert error is None, (messages, cure)
        assert not set(later) & set(messages), cure


def test_every_message_that_names_a_flag_has_a_case():
    told = "\n".join(m for files, options, _ in CASES for m in outcome(files, options)[1])
    untried = []
    for path in Path(grammar_torch.corpus.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
        offers = [t for t in texts if isinstance(t, str) and FLAG.search(t)]
        untried += [t for t in offers if t.split("{}")[-1] not in told and not NO_OFFERS.search(t)]
    assert not untried
