"""Where the weight of each rule over subcategories lies in one flat tensor."""

from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from grammar_torch.grammar.cfg.estimation import sum_by
from grammar_torch.grammar.models.treebank.backbone import Backbone
from grammar_torch.grammar.models.treebank.binarising import NO_CHILD
from grammar_torch.runtime.devices import HOST


class Layout:
    """The numbering of S symbols, which are the subcategories, and of the E entries of their rules.

    Each parent category has a table with a row for each of its subcategories. A row holds the
    blocks of all its rules, and so sums to one. The tables lie end to end. If r is `A -> B C`:

        P(A_x -> B_y C_z) = weights[starts[r] + x · strides[r] + y · sizes[C] + z]

    The missing child of a unary rule counts as having one subcategory. All tensors are on the CPU.

    Attributes:
        sizes: `[C]`: the number of subcategories of each category.
        offsets: `[C + 1]`: each category's first symbol, and then S.
        categories: `[S]`: the category of each symbol.
        shapes: `[R, 3]`: the shape of each rule's block.
    """

    def __init__(self, backbone: Backbone, sizes: Tensor) -> None:
        self.backbone, self.sizes = backbone, sizes.to(HOST)
        self.offsets = offsets_of(self.sizes)
        self.categories = torch.repeat_interleave(self.sizes)
        self.symbols = int(self.offsets[-1])
        #: The first symbol of any phrase, and of any tag.
        self.first_phrase = int(self.offsets[backbone.first_phrase])
        self.first_tag = int(self.offsets[backbone.first_tag])
        parents = backbone.rules[:, 0]
        self.shapes = self.sizes[backbone.rules].masked_fill(backbone.rules == NO_CHILD, 1)
        columns = self.shapes[:, 1] * self.shapes[:, 2]
        widths = sum_by(columns, parents, backbone.first_tag)
        heights = self.sizes[: backbone.first_tag]
        corners = offsets_of(heights * widths)
        self.strides = widths[parents]
        self._first_columns = offsets_of(columns)[:-1] - offsets_of(widths)[parents]
        self.starts = corners[parents] + self._first_columns
        self.size = int(corners[-1])
        self._widths, self._areas = widths.tolist(), corners.diff().tolist()

    def tables(self, weights: Tensor) -> Iterator[Tensor]:
        """Yield a view of `weights [E]` for each parent: `[subcategories, expansions]`."""
        for table, width in zip(weights.split(self._areas), self._widths, strict=True):
            yield table.view(-1, width)

    def block(self, weights: Tensor, rule: int) -> Tensor:
        """Return a view of the weights of one rule, with an axis for the parent and each child."""
        shape = self.shapes[rule].tolist()
        strides = [int(self.strides[rule]), shape[2], 1]
        return weights[int(self.starts[rule]) :].as_strided(shape, strides)

    def entries(self) -> Tensor:
        """Return `[3, E]`: the parent, left and right symbol of each entry, or `NO_CHILD`."""
        entries, children = (
            self.sizes.new_empty(3, self.size),
            self._columns()[1].split(self._widths, 1),
        )
        symbols = torch.arange(self.symbols, device=HOST).split(self.sizes.tolist())
        for *tables, own, pairs in zip(*map(self.tables, entries), symbols, children, strict=False):
            for table, values in zip(tables, (own[:, None], *pairs), strict=True):
                table.copy_(values)
        return entries

    def columns_in(self, coarser: Self, ancestors: Tensor) -> tuple[Tensor, ...]:
        """Return for each table the column of `coarser`'s that each of its columns is a part of.

        `ancestors [S]` has the symbol of `coarser` that each symbol is a part of.
        """
        rules, children = self._columns()
        # The padding gives `NO_CHILD` the subcategory 0.
        y, z = nn.functional.pad(ancestors - coarser.offsets[self.categories], (0, 1))[children]
        return (coarser._first_columns[rules] + y * coarser.shapes[rules, 2] + z).split(
            self._widths
        )

    def _columns(self) -> tuple[Tensor, Tensor]:
        """Return the rule `[W]` and the children's symbols `[2, W]` of all the tables' columns."""
        rules, places = ragged(self.shapes[:, 1:].prod(1))
        width, categories = self.shapes[rules, 2], self.backbone.rules[rules, 1:].T
        symbols = self.offsets[categories] + torch.stack([places // width, places % width])
        return rules, symbols.masked_fill(categories == NO_CHILD, NO_CHILD)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It never changes.


def offsets_of(sizes: Tensor) -> Tensor:
    """Return where each of some runs of these `sizes` starts, and then where the last ends."""
    return nn.functional.pad(sizes.cumsum(0), (1, 0))


def ragged(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """For runs of these `sizes` laid end to end, return each element's run and its place in it."""
    runs = torch.repeat_interleave(sizes)
    return runs, torch.arange(len(runs), device=sizes.device) - offsets_of(sizes)[runs]
