"""One PCFG over subcategories of a backbone, and how it is split, merged and re-estimated.

Smoothing moves a subcategory toward the mean of its category. After the first cycle, that mean is
over the subcategory's own side of the first split.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from grammar_torch.errors import ConfigError
from grammar_torch.grammar.cfg.estimation import sum_by
from grammar_torch.grammar.models.treebank.backbone import Backbone
from grammar_torch.grammar.models.treebank.binarising import NO_CHILD
from grammar_torch.grammar.models.treebank.layout import Layout, ragged
from grammar_torch.grammar.models.treebank.lexicon import Lexicon, Support
from grammar_torch.runtime.devices import HOST, widest_float
from grammar_torch.runtime.limits import require_bytes

_MOST_CYCLES = 30  # A symbol's category and path must fit in one integer.
_COPIES = 10  # Of the rules, in an EM step and a checkpoint. A split makes them 8 times as many.
#: A split changes each weight at random by up to this share, so that the two halves can part.
_NOISE = 0.5


class Counts(NamedTuple):
    """Expected counts, in the shapes of a `Refinement`'s weights."""

    rules: Tensor  # [E]
    root: Tensor  # [S]
    words: Tensor  # [L], over the lexicon's support


class Smoothing(NamedTuple):
    """How far each subcategory's probabilities move toward the mean of its category's."""

    rules: float = 0.0
    words: float = 0.0


class Refinement(nn.Module):
    """The probabilities of a PCFG with latent subcategories (Petrov and others 2006).

    Its shapes change as it is split and merged, so it takes those of any state that it loads.
    """

    sizes: Tensor  # [C]: the number of subcategories of each category
    # [S]: a 1, and then a bit for each cycle, which says which half of that split the symbol is in.
    # The bit is 0 if the two halves were merged again.
    paths: Tensor
    rules: Tensor  # [E], as `layout` says
    root: Tensor  # [S]: the probability that a tree has this symbol at the top
    frequencies: Tensor  # [S]: the expected number of nodes in the training trees

    def __init__(
        self,
        layout: Layout,
        paths: Tensor,
        rules: Tensor,
        root: Tensor,
        frequencies: Tensor,
        lexicon: Lexicon,
    ) -> None:
        super().__init__()
        self.layout, self.lexicon = layout, lexicon
        given = {"sizes": layout.sizes.clone(), "paths": paths, "rules": rules, "root": root}
        for name, tensor in (given | {"frequencies": frequencies}).items():
            self.register_buffer(name, tensor.to(rules.device))

    @classmethod
    def from_state(
        cls, backbone: Backbone, tokens: int, state: Mapping[str, Tensor]
    ) -> "Refinement":
        """Rebuild a grammar over this many `tokens`, or raise ValueError if `state` is none."""
        sizes, paths = state["sizes"], state["paths"]
        lexicon = Lexicon(**{k[len("lexicon.") :]: v for k, v in state.items() if "." in k})
        indices = sizes, paths, *lexicon.support, lexicon.classes
        if not (
            all(each.dtype == torch.int64 and each.dim() == 1 for each in indices)
            and len(sizes) == len(backbone.names)
            and 1 <= sizes.min() <= sizes.max() <= len(paths) == sizes.sum()
        ):
            raise ValueError("its subcategories do not fit its categories")
        layout = Layout(backbone, sizes)
        member = cls(layout, paths, state["rules"], state["root"], state["frequencies"], lexicon)
        width, cycles = layout.symbols - layout.first_tag, member.cycles
        weights = member.rules, member.root, member.frequencies, lexicon.seen, lexicon.backoff
        shapes = layout.size, len(paths), len(paths), len(lexicon.words), tokens
        limits = zip(indices[2:], (tokens, width, len(lexicon.shares)), strict=True)
        if not (
            [each.shape for each in weights] == [(size,) for size in shapes]
            and (lexicon.shares.shape[1:], len(lexicon.classes)) == ((width,), tokens)
            and all(
                w.dtype == member.rules.dtype and (w >= 0).all() for w in (*weights, lexicon.shares)
            )
            and member.rules.is_floating_point()
            and all(((index >= 0) & (index < limit)).all() for index, limit in limits)
            and ((lexicon.words * width + lexicon.symbols).diff() > 0).all()
            and 0 <= cycles <= _MOST_CYCLES
            and (paths >> cycles == 1).all()
            and (member._keys(cycles).diff() > 0).all()
        ):
            raise ValueError("its weights do not fit its subcategories")
        return member

    @property
    def cycles(self) -> int:
        """The number of splits so far."""
        return int(self.paths[0]).bit_length() - 1

    def names(self) -> list[str]:
        """Return each symbol's name: its category's, with a number if there has been a split."""
        names, sizes = self.layout.backbone.names, self.layout.sizes.tolist()
        if not self.cycles:
            return list(names)
        return [f"{name}_{x}" for name, size in zip(names, sizes, strict=True) for x in range(size)]

    def emissions(self, tokens: Tensor | None = None) -> Tensor:
        """Return P(token | tag's symbol) for the ids `tokens [n]` as `[n, T]`, or else `[V, T]`."""
        return self.lexicon.table(tokens)

    def unary(self) -> Tensor:
        """Return U, the probabilities of the unary rules, over the symbols of phrases and tags."""
        layout = self.layout
        first, corners = layout.first_phrase, (layout.offsets - layout.first_phrase).tolist()
        steps = self.rules.new_zeros(layout.symbols - first, layout.symbols - first)
        for rule, (a, b, right) in enumerate(layout.backbone.rules.tolist()):
            if right == NO_CHILD:
                block = layout.block(self.rules, rule)[..., 0]
                steps[corners[a] : corners[a + 1], corners[b] : corners[b + 1]] = block
        return steps

    def closure(self) -> Tensor:
        """Return (I - U)⁻¹: the total probability of the unary chains, the empty one included."""
        chains = self.unary().to(widest_float(self.rules.device))
        total = torch.eye(len(chains)).to(chains)
        # Unlike an inverse, products keep zeros exact and tiny entries accurate. Each doubles the
        # length of the chains that have been summed.
        for _ in range(64):
            total, before = total + chains @ total, total
            if torch.equal(total, before):
                break
            chains = chains @ chains
        return total.to(self.rules.dtype)

    def ancestors(self, level: int) -> Tensor:
        """Return `[S]`: the symbol that each symbol was a part of after `level` cycles."""
        return self._keys(level).unique_consecutive(return_inverse=True)[1]

    def projected(self, level: int) -> "Refinement":
        """Return the nearest grammar with the symbols that there were after `level` cycles."""
        return self._coarsened(self.paths.to(HOST) >> max(0, self.cycles - level))

    def admit(self, words: Tensor, tags: Tensor) -> None:
        """Let the lexicon count the word `words[i]` in every subcategory of the tag `tags[i]`."""
        words, tags, layout = words.to(HOST), tags.to(HOST), self.layout
        pairs = (words * len(layout.sizes) + tags).unique()
        words, tags = pairs // len(layout.sizes), pairs % len(layout.sizes)
        pair, x = ragged(layout.sizes[tags])
        symbols = layout.offsets[tags][pair] + x - layout.first_tag
        self.lexicon = self.lexicon.including(Support(words[pair], symbols))

    def split(self, generator: torch.Generator) -> "Refinement":
        """Return the grammar in which each symbol has become two that are nearly the same."""
        if self.cycles >= _MOST_CYCLES:
            raise ConfigError(f"This grammar has been split {self.cycles} times. Split no more.")
        what, cure = f"Split number {self.cycles + 1}", "Split fewer times, or merge more"
        require_bytes(8 * _COPIES * self.rules.nbytes, HOST, what, cure)
        layout, device = Layout(self.layout.backbone, 2 * self.layout.sizes), self.rules.device
        halves = torch.arange(layout.symbols, device=HOST)
        noise = torch.rand(layout.size, generator=generator, device=HOST)
        rules = noise.mul_(2 * _NOISE).add_(1 - _NOISE).to(self.rules)
        tables = layout.tables(rules), self.layout.tables(self.rules)
        for new, old, columns in zip(
            *tables, layout.columns_in(self.layout, halves // 2), strict=True
        ):
            # A rule's probability is shared among the combinations of its children's halves.
            new *= (old / columns.bincount().to(old))[:, columns.to(device)].repeat_interleave(2, 0)
            new /= new.sum(1, keepdim=True).clamp_min(torch.finfo(new.dtype).tiny)
        wholes = (halves // 2).to(device)
        lexicon = self.lexicon.copied(wholes[layout.first_tag :] - self.layout.first_tag)
        paths = 2 * self.paths[wholes] + halves.to(device) % 2
        root, frequencies = self.root[wholes] / 2, self.frequencies[wholes] / 2
        return Refinement(layout, paths, rules, root, frequencies, lexicon)

    def pairs(self) -> Tensor:
        """Return the symbols that the last split parted from the next symbol."""
        keys = self._keys(self.cycles) >> 1
        return (keys[:-1] == keys[1:]).nonzero()[:, 0]

    def merged(self, firsts: Tensor) -> "Refinement":
        """Return the grammar in which these of its `pairs` are one symbol again."""
        paths = self.paths.to(HOST, copy=True)
        paths[firsts + 1] -= 1
        return self._coarsened(paths)

    def estimate(self, counts: Counts, smoothing: Smoothing, floor: float, is_open: bool) -> None:
        """Run the M step in place. `is_open` leaves room in the lexicon for unseen words."""
        layout, device = self.layout, self.rules.device
        # The first split finds the widest differences, so later smoothing does not cross it.
        kin = self.ancestors(int(self.cycles > 1)).to(device)
        rules, totals = torch.empty_like(self.rules), []
        sizes = layout.sizes.tolist()
        tables = (layout.tables(each) for each in (counts.rules, self.rules, rules))
        for own, old, new, groups in zip(*tables, kin.split(sizes), strict=False):
            totals.append(own.sum(1))
            total = totals[-1][:, None]
            is_kin = (groups[:, None] == groups).to(own)
            mixing = torch.eye(len(own)).to(own).lerp(is_kin / is_kin.sum(1), smoothing.rules)
            # A symbol that has no counts keeps its probabilities.
            torch.mm(mixing, (own / total).where(total > 0, old), out=new)
        self.rules = rules.clamp_min_(floor)
        self.root = (counts.root / counts.root.sum()).clamp_min(floor * (self.root > 0))
        first = layout.first_tag
        tags = (layout.categories[first:] - layout.backbone.first_tag).to(device)
        kin = kin[first:] - kin[first]
        self.lexicon.estimate(counts.words, tags, kin, smoothing.words, is_open)
        totals.append(sum_by(counts.words, self.lexicon.symbols, len(tags)))
        self.frequencies = torch.cat(totals)

    def _keys(self, level: int) -> Tensor:
        """Return `[S]` ascending numbers, which are equal for the symbols that were one then."""
        paths = self.paths.to(HOST) >> max(0, self.cycles - level)
        return (self.layout.categories << _MOST_CYCLES + 1) + paths

    def _coarsened(self, paths: Tensor) -> "Refinement":
        """Join the symbols of a category whose `paths [S]` are equal, weighting by frequency."""
        keys = (self.layout.categories << _MOST_CYCLES + 1) + paths
        keys, ancestors = keys.unique_consecutive(return_inverse=True)
        layout = Layout(self.layout.backbone, (keys >> _MOST_CYCLES + 1).bincount())
        columns = self.layout.columns_in(layout, ancestors)
        rows = (ancestors - layout.offsets[self.layout.categories]).to(self.rules.device)
        ancestors = ancestors.to(self.rules.device)
        frequencies = self.frequencies + 1e-20  # Symbols that were never used count equally.
        joined = sum_by(frequencies, ancestors, layout.symbols)
        shares, rules = frequencies / joined[ancestors], self.rules.new_zeros(layout.size)
        tables = layout.tables(rules), self.layout.tables(self.rules)
        by_category = (each.split(self.layout.sizes.tolist()) for each in (rows, shares))
        for new, old, column, row, share in zip(*tables, columns, *by_category, strict=False):
            mixed = old.new_zeros(len(new), len(column)).index_add_(0, row, old * share[:, None])
            new.index_add_(1, column.to(new.device), mixed)
        first = self.layout.first_tag
        lexicon = self.lexicon.mixed(ancestors[first:] - layout.first_tag, shares[first:])
        paths, root = keys & (2 << _MOST_CYCLES) - 1, sum_by(self.root, ancestors, layout.symbols)
        return Refinement(layout, paths, rules, root, joined, lexicon)

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *others: Any) -> None:
        stored = {name: state[prefix + name] for name, _ in self.named_buffers()}
        checked = self.from_state(self.layout.backbone, len(self.lexicon.classes), stored)
        self.layout = checked.layout
        for name, tensor in stored.items():
            owner, _, own_name = name.rpartition(".")
            resized = self.get_buffer(name).new_empty(tensor.shape)
            setattr(self.get_submodule(owner), own_name, resized)
        super()._load_from_state_dict(state, prefix, *others)
