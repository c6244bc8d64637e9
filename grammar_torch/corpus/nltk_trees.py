"""Sentences to and from `nltk.Tree`, without recursion. NLTK is slow to import, so it waits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from grammar_torch.corpus.brackets import Bracket, Bracketed, has_labelled_root, walk
from grammar_torch.corpus.tagsets import EMPTY_TAG, category, is_empty_tag
from grammar_torch.display.markup import visible
from grammar_torch.errors import CorpusError

if TYPE_CHECKING:
    from nltk import Tree


def to_tree(sentence: Bracketed) -> Tree:
    from nltk import Tree

    words, tags = sentence.words, sentence.tags
    path = [Tree("", [])]
    for step in walk(sentence):
        if step is None:
            path.pop()
        elif isinstance(step, int):
            path[-1].append(Tree(tags[step], [words[step]]) if tags else words[step])
        else:
            path[-1].append(Tree(step.label or "", []))
            path.append(path[-1][-1])
    is_one_leaf = tags is not None and len(tags) == 1 and not sentence.brackets
    return path[0][0] if has_labelled_root(sentence) or is_one_leaf else path[0]


def to_svg(sentence: Bracketed) -> str:
    """svgling writes text as it comes, and XML cannot hold a control character."""
    return visible(to_tree(sentence)._repr_svg_())


def from_tree(
    tree: Tree, keep_function_tags: bool
) -> tuple[tuple[str, ...], tuple[str, ...] | None, tuple[Bracket, ...]]:
    """The words, the tags and the brackets."""
    from nltk import Tree

    if not isinstance(tree, Tree):
        raise CorpusError(
            f"Expected an nltk.Tree, not {type(tree).__name__}. "
            "Parse a string with nltk.Tree.fromstring, or read a file with read_corpus."
        )
    leaves, nodes = _flatten(tree)
    tags = None
    preterminals = [node for node, _, _ in nodes if _is_preterminal(node)]
    if all(isinstance(leaf, tuple) and len(leaf) == 2 for leaf in leaves):
        leaves, tags = [word for word, _ in leaves], tuple(str(tag) for _, tag in leaves)
    elif len(preterminals) == len(leaves):
        labels = (str(node.label()) for node in preterminals)
        tags = tuple(EMPTY_TAG if is_empty_tag(label) else label for label in labels)
        nodes = [entry for entry in nodes if not _is_preterminal(entry[0])]

    name = str if keep_function_tags else category
    brackets = tuple(
        Bracket(start, end, name(str(node.label())) or None)
        for node, start, end in nodes
        if start < end and (node is not tree or node.label())
    )
    return tuple(map(str, leaves)), tags, brackets


def _is_preterminal(node: Tree) -> bool:
    return len(node) == 1 and not hasattr(node[0], "label") and bool(node.label())


def _flatten(tree: Tree) -> tuple[list[Any], list[list[Any]]]:
    """The leaves, and `[node, start, end]` for every node in preorder."""
    from nltk import Tree

    leaves: list[Any] = []
    nodes: list[list[Any]] = [[tree, 0, 0]]
    path = [(nodes[0], iter(tree))]
    while path:
        entry, children = path[-1]
        for child in children:
            if isinstance(child, Tree):
                nodes.append([child, len(leaves), 0])
                path.append((nodes[-1], iter(child)))
                break
            leaves.append(child)
        else:
            entry[2] = len(leaves)
            path.pop()
    return leaves, nodes
