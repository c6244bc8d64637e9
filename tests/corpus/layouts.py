"""Random treebanks, and a writer for each layout that shares no code with the readers."""

import csv
import io
import json
from typing import NamedTuple

LEXICON = {
    "DT": ["the", "a", "The", "this"],
    "NN": ["bell", "rope", "tower", "café", "New_York", "and/or", "e-mail", "B", "text", "id"],
    "NNP": ["Ada", "NASA", "O", "U.S.", "I"],
    "CD": ["1", "2", "0", "10,000", "3.5"],
    "VBD": ["rang", "pulled", "fell", "was"],
    "IN": ["of", "in", "near"],
    "JJ": ["old", "loud", "3rd"],
    ",": [",", ";"],
    ".": [".", "?"],
}
RULES = {
    "S": [["NP", "VP", "."], ["NP", "VP"], ["PP", ",", "NP", "VP", "."]],
    "NP": [["DT", "NN"], ["NNP"], ["DT", "JJ", "NN"], ["CD", "NN"], ["DT", "NN", "PP"]],
    "VP": [["VBD"], ["VBD", "NP"], ["VBD", "NP", "PP"]],
    "PP": [["IN", "NP"]],
}


class Node(NamedTuple):
    label: str
    start: int
    end: int
    children: tuple = ()
    word: str = ""

    def nodes(self):
        return [self, *(node for child in self.children for node in child.nodes())]

    @property
    def leaves(self):
        return [node for node in self.nodes() if node.word]

    @property
    def phrases(self):
        return [node for node in self.nodes() if node.children]

    @property
    def chunks(self):
        return [p for p in self.phrases if p.label == "NP" and all(c.word for c in p.children)]

    @property
    def text(self):
        return " ".join(leaf.word for leaf in self.leaves)


def random_tree(generator, label="S", start=0):
    if label in LEXICON:
        return Node(label, start, start + 1, word=generator.choice(LEXICON[label]))
    children, end = [], start
    for symbol in generator.choice(RULES[label]):
        children.append(random_tree(generator, symbol, end))
        end = children[-1].end
    return Node(label, start, end, tuple(children))


def nested(node, phrase="({label} {inside})", leaf="({label} {word})", gap=" "):
    if node.word:
        return leaf.format(**node._asdict())
    inside = gap.join(nested(child, phrase, leaf, gap) for child in node.children)
    return phrase.format(label=node.label, inside=inside)


def heads(tree):
    """Each phrase's first word is its head."""
    found = [0] * tree.end
    for phrase in tree.phrases:
        for child in phrase.children[1:]:
            found[child.start] = phrase.start + 1
    return found


def subtrees(tree):
    return [child for phrase in tree.phrases for child in phrase.children[1:]]


def rows(template, gap="\t"):
    def write(tree):
        lines, phrases, chunks = [], tree.phrases, tree.chunks
        for at, (leaf, head) in enumerate(zip(tree.leaves, heads(tree), strict=True)):
            opens = "".join(f"({p.label}" for p in phrases if p.start == at)
            inside = [chunk for chunk in chunks if chunk.start <= at < chunk.end]
            cells = {
                "n": at + 1,
                "at": at,
                "w": leaf.word,
                "t": leaf.label,
                "h": head,
                "r": "dep" if head else "ROOT",
                "part": opens + "*" + ")" * sum(p.end == at + 1 for p in phrases),
                "bio": "O" if not inside else "B" if inside[0].start == at else "I",
            }
            cells["ner"] = cells["bio"] + "-ORG" * bool(inside)
            cells["bio"] += "-NP" * bool(inside)
            lines.append(gap.join(cell.format(**cells) for cell in template.split()) + "\n")
        return "".join(lines)

    return write


def export(lemma):
    def write(tree):
        numbers = {id(phrase): 500 + at for at, phrase in enumerate(reversed(tree.phrases))}
        parents = {id(child): numbers[id(p)] for p in tree.phrases for child in p.children}
        body = (
            f"{node.word or '#' + str(numbers[id(node)])}\t\t{lemma}{node.label}\t--\tHD\t"
            f"{parents.get(id(node), 0)}\n"
            for node in [*tree.leaves, *reversed(tree.phrases)]
        )
        return f"#BOS 1 0 0 1 %% checked\n{''.join(body)}#EOS 1"

    return write


def cells(delimiter, text):
    def write(tree):
        stream = io.StringIO()
        csv.writer(stream, delimiter=delimiter, lineterminator="").writerow([7, text(tree), "pos"])
        return stream.getvalue()

    return write


def stanford(tree):
    words = ["ROOT", *(leaf.word for leaf in tree.leaves)]
    links = (f"dep({words[h]}-{h}, {words[n]}-{n})\n" for n, h in enumerate(heads(tree), 1))
    return "(ROOT\n  " + nested(tree, gap="\n    ") + ")\n\n" + "".join(links)


def as_json(tree):
    spans = [[phrase.start, phrase.end] for phrase in tree.phrases]
    return json.dumps({"words": tree.text.split(), "brackets": spans})


def trees(*patterns, **options):
    return lambda tree: nested(tree, *patterns, **options)


def text(tree):
    return tree.text


class Layout(NamedTuple):
    """`format` is None if the layout must be refused. `kept` gives the nodes that are spans."""

    format: str | None
    write: object
    kept: object = lambda tree: tree.phrases
    top: str = ""
    column: str | None = None


def no_spans(tree):
    return []


def chunks(tree):
    return tree.chunks


ROUND, SQUARE, FLAT = "({label} {inside})", "[{label} {inside}]", "{inside}"
LAYOUTS = {
    "penn": Layout("penn", nested),
    "indented": Layout("penn", lambda tree: "( " + nested(tree, gap="\n    ") + " )"),
    "code": Layout("penn", lambda tree: f"( (CODE <P_1>))\n( {nested(tree)})"),
    "spmrl": Layout("penn", trees(ROUND, "({label}##lem={word}|n=s## {word})")),
    "stanford": Layout("penn", stanford),
    "psd": Layout("psd", lambda t: f"( (IP-MAT (NP *speaker+pro*) {nested(t)}) (ID 1;JP))"),
    "untagged": Layout("untagged", trees(ROUND, "{word}")),
    "bare": Layout("bare", trees("({inside})", "{word}")),
    "square": Layout("square", trees(SQUARE, "{word}")),
    "square-tagged": Layout("square", trees(SQUARE, "[{label} {word}]")),
    "square-bare": Layout("square", trees("[{inside}]", "{word}")),
    "top": Layout("square", trees("[IN:GET_{label} {inside} ]", "{word}")),
    "qtree": Layout("square", lambda t: "\\Tree " + nested(t, "[.{label} {inside} ]", "{word}")),
    "forest": Layout("square", trees(SQUARE, "[{label} [{word}]]", gap="\n  ")),
    "discbracket": Layout("discbracket", trees(ROUND, "({label} {start}={word})")),
    "discbracket-tab": Layout(
        "discbracket", lambda tree: nested(tree, ROUND, "({label} {start})") + "\t" + tree.text
    ),
    "export3": Layout("export", export("")),
    "export4": Layout(
        "export", export("--\t"), top="%% made up\n#FORMAT 4\n#BOT EDITOR\n0 a\n#EOT"
    ),
    "ontonotes": Layout(
        "ontonotes",
        rows("doc/1 0 {at} {w} {t} {part} - - - - * -", "   "),
        top="#begin document (doc/1); part 000",
    ),
    "conllu": Layout("conllu", rows("{n} {w} _ {t} _ _ {h} {r} _ _"), subtrees),
    "2008": Layout("conll2008", rows("{n} {w} {w} {t} {t} {w} {w} {t} {h} {r} _"), subtrees),
    "2009": Layout("conll2009", rows("{n} {w} _ _ {t} _ _ _ {h} _ {r} _ _ _"), subtrees),
    "corenlp": Layout("corenlp", rows("{n} {w} {w} {t} O {h} {r}"), subtrees),
    "chunks": Layout("conll", rows("{w} {t} {bio}", " "), chunks),
    "entities": Layout("conll", rows("{n} {w} {ner} O"), chunks),
    "slash": Layout("tagged", trees(FLAT, "{word}/{label}"), no_spans),
    "underscore": Layout("tagged", trees(FLAT, "{word}_{label}"), no_spans),
    "jsonl": Layout("jsonl", as_json),
    "text": Layout("text", text, no_spans),
    "csv": Layout("text", cells(",", text), no_spans, "id,text,label", "text"),
    "semicolons": Layout("penn", cells(";", nested), top="id;Tree;label", column="Tree"),
    "tsv": Layout("text", cells("\t", text), no_spans, "n\tline\tmood", "line"),
    "xml": Layout(None, trees('<node cat="{label}">\n{inside}</node>', "<w>{word}</w>\n")),
    "ccg": Layout(None, trees("(<T {label} 0 2> {inside} )", "(<L N {label} X {word} N>)")),
    "sinica": Layout(
        None, lambda t: "#1:1.[0] " + nested(t, "{label}({inside})", "Head:Na:{word}", "|")
    ),
    "factors": Layout(None, trees(FLAT, "{word}|{word}|{label}")),
    "odd-columns": Layout(None, rows("{h} {at} _ {w} _ {r}")),
}


def file_of(layout, treebank):
    return "".join(f"{part}\n" for part in [layout.top, *map(layout.write, treebank)] if part)


def reading_of(corpus):
    """The words, and the spans other than the whole sentence."""
    return [(" ".join(s.words), set(s.spans) - {(0, len(s))}) for s in corpus]


def right_reading(layout, treebank):
    return [
        (t.text, {(n.start, n.end) for n in layout.kept(t) if 1 < n.end - n.start < t.end})
        for t in treebank
    ]
