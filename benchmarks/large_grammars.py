"""Large grammars: CommandTalk against NLTK's left-corner parser, and Viterbi on low-rank rules."""

import gzip
import time
import warnings

import nltk
import torch

import grammar_torch as gt
from benchmarks.harness import data_path, print_table


def ours(text: str, sentences: list[list[str]]) -> tuple[float, list[bool]]:
    start = time.perf_counter()
    grammar = gt.from_nltk(text)
    loading = time.perf_counter() - start
    return loading, [not parse.failure for parse in grammar.parse_all(sentences, fallback=False)]


def peer(text: str, sentences: list[list[str]]) -> tuple[float, list[bool]]:
    """It only fills its chart and looks for a whole parse: building trees would cost it more."""
    start = time.perf_counter()
    grammar = nltk.CFG.fromstring(text)
    parser, loading = nltk.parse.LeftCornerChartParser(grammar), time.perf_counter() - start

    def parses(tokens: list[str]) -> bool:
        try:
            chart = parser.chart_parse(tokens)
        except ValueError:  # A word that the grammar lacks.
            return False
        return any(chart.select(start=0, end=len(tokens), lhs=grammar.start(), is_complete=True))

    return loading, list(map(parses, sentences))


def command_talk() -> None:
    folder = data_path("grammars")
    text = gzip.decompress((folder / "commandtalk.cfg.gz").read_bytes()).decode("latin-1")
    lines = (folder / "commandtalk_sentences.txt").read_text("latin-1").splitlines()
    listed = [line.split(" : ") for line in lines if line[:1].isdigit()]
    sentences, expected = [words.split() for _, words in listed], [n != "0" for n, _ in listed]
    gt.treebank_grammar(gt.toy_treebank(50)).parse(["NNP", "VBD", "."])
    rows = []
    for name, parser in {"ours": ours, "NLTK": peer}.items():
        start = time.perf_counter()
        loading, found = parser(text, sentences)
        right = "yes" if found == expected else "NO"
        rows.append(
            [name, f"{loading:.1f}", f"{time.perf_counter() - start:.1f}", sum(found), right]
        )
    print_table(["CommandTalk", "load (s)", "load and parse (s)", "parsed", "those listed"], rows)


def low_rank_viterbi() -> None:
    torch.manual_seed(0)
    words = [f"w{number}" for number in range(100)]
    gt.LowRankPCFG(gt.Vocabulary(words), 2).parse(words[:3], decode="viterbi")
    grammar, start = gt.LowRankPCFG(gt.Vocabulary(words)), time.perf_counter()
    grammar.parse(words[:20], decode="viterbi")
    print(f"Viterbi on {grammar}, 20 tokens: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gt.GrammarTorchWarning)
    command_talk()
    low_rank_viterbi()
