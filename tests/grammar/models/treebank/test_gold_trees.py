import itertools
import math

import pytest
import torch

import grammar_torch as gt
from grammar_torch import chart
from grammar_torch.chart.backends.cpu import gold_trees as compiled
from grammar_torch.grammar.cfg.normal_form import NormalForm
from grammar_torch.grammar.cfg.productions import START, Production, Terminal
from grammar_torch.grammar.models.treebank.evidence import Evidence
from tests.grammar.models.treebank.examples import TREES, encoded, refined


@pytest.fixture(params=[True, False], ids=["compiled", "torch"])
def kernels(request):
    with gt.use_kernels(request.param):
        yield


def chart_log_probability(grammar, tree, rules, root, words):
    """Parse with a grammar that has symbols for each node of `tree`, and so derives only it."""
    backbone, layout = grammar.backbone, grammar.members[0].layout
    nodes = backbone.binariser.nodes(tree, tree.tags)
    ids = [backbone.category_ids[category] for category, _, _ in nodes] + [-1]
    tokens, weights = grammar.vocabulary.encode(tree.words), {}
    for at, (_, left, right) in enumerate(nodes):
        first, size = int(layout.offsets[ids[at]]), int(layout.sizes[ids[at]])
        if left < 0:
            for x in range(size):
                weights[f"{at}.{x}", (Terminal(str(at)),)] = words[
                    tokens[at], first + x - layout.first_tag
                ]
            continue
        block = layout.block(rules, backbone.rule_ids[ids[at], ids[left], ids[right]])
        for x, y, z in itertools.product(*map(range, block.shape)):
            weights[f"{at}.{x}", (f"{left}.{y}", f"{right}.{z}")[: 1 + (right >= 0)]] = block[
                x, y, z
            ]
    weights |= {(START, (f"{at}.{x}",)): root[first + x] for x in range(size)}
    positions = gt.Vocabulary(map(str, range(len(tree))))
    form = NormalForm([Production(*rule, 0.01) for rule in weights], positions)
    terms, scores, start = form(torch.stack(list(weights.values())).log())
    table = scores.new_full((form.nonterminals, len(start), len(start)), -math.inf)
    table = table.index_put(tuple(form.binary), scores)
    return chart.ParseDistribution(terms[None], table, start).log_partition[0]


def test_counts_agree_with_autograd_on_the_chart(kernels):
    grammar = refined()
    (member,) = grammar.members
    leaves = [
        each.log().requires_grad_() for each in (member.rules, member.root, member.emissions())
    ]
    weights = [each.exp() for each in leaves]
    wanted = torch.stack([chart_log_probability(grammar, tree, *weights) for tree in TREES])
    rules, root, words = torch.autograd.grad(wanted.sum(), leaves)

    scores, counts = Evidence(grammar, encoded(grammar)).expected_counts(member)
    torch.testing.assert_close(scores, wanted.detach())
    torch.testing.assert_close(tuple(counts), (rules, root, words[member.lexicon.support]))
    assert counts.words.sum() == pytest.approx(TREES.token_count)


def test_the_kernel_agrees_with_torch_on_wide_rows_long_trees_and_two_threads(monkeypatch):
    words, tags = ("a", "b") * 200, ("A", "B") * 200
    corpus = [
        gt.Sentence(words[:n], tags[:n], [(0, n, "S")], is_full_tree=True) for n in (400, 3, 9)
    ]
    grammar = refined(6, corpus).float()
    assert grammar.members[0].sizes.max() > 16
    evidence = Evidence(grammar, encoded(grammar, corpus))
    with gt.use_kernels(False):
        wanted = evidence.expected_counts(grammar.members[0])
    monkeypatch.setattr(compiled, "_NODES_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    found = evidence.expected_counts(grammar.members[0])
    assert wanted[0].isfinite().all() and wanted[0][0] < -200  # Below any float32.
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-6)


def test_an_impossible_tree_has_no_counts_and_disturbs_no_other(kernels):
    grammar = refined()
    member, ids = grammar.members[0], {name: at for at, name in enumerate(grammar.backbone.names)}
    member.layout.block(member.rules, grammar.backbone.rule_ids[ids["NP"], ids["NP"], -1]).zero_()
    examples = encoded(grammar)
    scores, counts = Evidence(grammar, examples).expected_counts(member)
    others, wanted = Evidence(grammar, examples[:2] + examples[3:]).expected_counts(member)
    assert scores.tolist() == [*others[:2].tolist(), -math.inf, *others[2:].tolist()]
    torch.testing.assert_close(counts, wanted)


def test_the_loss_of_merging_is_exact_for_a_category_that_occurs_once_in_a_tree(kernels):
    grammar = refined()
    member = grammar.members[0].split(torch.Generator().manual_seed(1))
    member.frequencies *= torch.rand(len(member.root), generator=torch.Generator().manual_seed(2))
    evidence = Evidence(grammar, encoded(grammar)[:1])
    before = evidence.expected_counts(member)[0].sum()
    checked = 0
    for first, loss in zip(member.pairs(), evidence.merging_losses(member), strict=True):
        if member.names()[first].startswith(("S_", "VP_", "V_", "SBAR_")):
            after = evidence.expected_counts(member.merged(first[None]))[0].sum()
            assert loss.item() == pytest.approx((before - after).item(), abs=1e-10)
            checked += abs(loss) > 1e-6
    assert checked >= 3
