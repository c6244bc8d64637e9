"""What clustering found: groups, merges, a labelled corpus and scores, to show or to save."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from grammar_torch.clustering.folder import MERGE_COLUMNS, result_paths
from grammar_torch.clustering.labelling import LabelSequence
from grammar_torch.clustering.measures import OBSERVED_WEIGHT, MeasureName
from grammar_torch.clustering.pair_scores import SCORE_NAMES, PairScores
from grammar_torch.clustering.rounds import Round
from grammar_torch.corpus import Corpus, write_corpus
from grammar_torch.display.frames import DataFrame, data_frame
from grammar_torch.evaluation import Table, TableReport
from grammar_torch.files.output import PathLike, all_or_none, write_file
from grammar_torch.files.spreadsheets import write_csv

_SEQUENCES_SHOWN = 4
_GROUPS_SHOWN = 60


@dataclass(frozen=True, repr=False)
class Group:
    """A nonterminal, with the count of each child sequence that it labels, the commonest first.

    `sequences` were clustered; those in `joined` were too rare, or came after the last round.
    `reference` is the commonest treebank label of its brackets, if they have any.
    """

    name: str
    sequences: dict[LabelSequence, int]
    joined: dict[LabelSequence, int]
    reference: str | None

    @property
    def bracket_count(self) -> int:
        return sum(self.sequences.values()) + sum(self.joined.values())

    def __repr__(self) -> str:
        return f"<Group {self.name} of {self.bracket_count:,} brackets: {_examples(self)}>"


@dataclass(frozen=True, repr=False)
class Clustering(TableReport):
    """The result of `cluster_brackets`. `treebank_grammar(clustering.labelled)` is its grammar.

    `scores` count pairs of clustered sequences, and `bracket_scores` pairs of brackets, against
    the reference. `curves` hold, for each round, the scores before any merge and after each.
    Without a reference they are None, and the curves are empty.
    """

    measure: MeasureName
    min_count: int
    groups: tuple[Group, ...]
    rounds: tuple[Round, ...]
    labelled: Corpus
    scores: PairScores | None
    bracket_scores: PairScores | None
    curves: tuple[list[PairScores], ...]
    observed_weight: float = OBSERVED_WEIGHT

    def as_dict(self) -> dict[str, Any]:
        """The settings, the groups and the scores, for JSON. The lists of groups run in step.

        A group is a list of sequences, and a sequence is a list of terminals and group names.
        """
        return {
            "measure": self.measure,
            "min_count": self.min_count,
            "observed_weight": self.observed_weight,
            "groups": [list(map(list, group.sequences)) for group in self.groups],
            "names": [group.name for group in self.groups],
            "bracket_counts": [group.bracket_count for group in self.groups],
            "reference_labels": [group.reference for group in self.groups],
            "rounds": [{"items": len(r.items), "groups": r.group_count} for r in self.rounds],
            "scores": self.scores and self.scores.as_dict(),
            "one_group_scores": self.scores and self.scores.one_group.as_dict(),
            "bracket_scores": self.bracket_scores and self.bracket_scores.as_dict(),
            "one_group_bracket_scores": (
                self.bracket_scores and self.bracket_scores.one_group.as_dict()
            ),
        }

    def save(self, folder: PathLike) -> None:
        """Write `labelled.mrg`, `merges.csv` and `groups.json` into `folder`.

        Where another file has such a name it stays, and the result gets `-run` added to its own.
        `groups.json` holds `as_dict`, and the rare sequences that `joined` each group.
        """
        paths, merges = result_paths(Path(folder)), self.merge_table()
        joined = [list(map(list, group.joined)) for group in self.groups]
        text = json.dumps(self.as_dict() | {"joined": joined}, ensure_ascii=False)
        with all_or_none():
            write_csv(paths.merges, [merges.header, *merges.rows])
            write_corpus(self.labelled, paths.labelled, "penn")
            write_file(paths.groups, text + "\n")

    def to_frame(self) -> DataFrame:
        """Return a pandas data frame with a row for each sequence of each group.

        A sequence that was not `clustered` joined its group afterwards.
        """
        return data_frame(
            (
                (group.name, group.reference, " ".join(sequence), count, clustered)
                for group in self.groups
                for clustered, counts in ((True, group.sequences), (False, group.joined))
                for sequence, count in counts.items()
            ),
            ["group", "reference", "sequence", "brackets", "clustered"],
        )

    def merge_table(self) -> Table:
        """One row for each merge, as in `merges.csv`: its distance, its entropies and the scores.

        `made` is 1 for a merge that came before the stop. The scores are those after the merge.
        """
        return Table([*MERGE_COLUMNS, *SCORE_NAMES], list(self._merge_rows()), decimals=4)

    def tables(self) -> list[Table]:
        header = ["group", "brackets", "clustered", "joined", "mostly", "commonest sequences"]
        rows = [
            [g.name, g.bracket_count, len(g.sequences), len(g.joined), g.reference, _examples(g)]
            for g in self.groups[:_GROUPS_SHOWN]
        ]
        title = (
            f"{len(self.groups)} group(s) by {self.measure}, after {len(self.rounds)} round(s) "
            f"on the sequences seen {self.min_count:,} times or more"
            + (f"; the {len(rows)} largest" if len(rows) < len(self.groups) else "")
        )
        score_rows = [
            [pairs, system, *shown.as_dict().values()]
            for pairs, scores in (("sequences", self.scores), ("brackets", self.bracket_scores))
            if scores
            for system, shown in (("these groups", scores), ("one group", scores.one_group))
        ]
        about = "Against the reference, from 0 to 1. ARI, the adjusted Rand index, is 0 by chance"
        score_table = Table(["pairs of", "in", *SCORE_NAMES], score_rows, about)
        return [Table(header, rows, title), *([score_table] if score_rows else [])]

    def _merge_rows(self) -> Iterator[list[object]]:
        for number, (one, curve) in enumerate(zip(self.rounds, self.curves, strict=True), 1):
            names = one.item_names
            for step, (kept, absorbed, *bits) in enumerate(one.merges, 1):
                scores = curve[step].as_dict().values() if curve else [None] * len(SCORE_NAMES)
                made = int(step <= one.stop)
                yield [number, step, made, names[kept], names[absorbed], *bits, *scores]


def _examples(group: Group) -> str:
    shown = [" ".join(sequence) for sequence in list(group.sequences)[: _SEQUENCES_SHOWN + 1]]
    return " | ".join(shown[:_SEQUENCES_SHOWN] + ["..."] * len(shown[_SEQUENCES_SHOWN:]))
