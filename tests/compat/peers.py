"""One program run on a peer and on us."""

import torch
import torch_struct

from grammar_torch import compat


def assert_agree(program, inputs, peer=torch_struct):
    """`program(module, *inputs)` gives the same tensors, with the same gradients, under both."""

    def run(module):
        leaves = [tensor.clone().requires_grad_() for tensor in inputs]
        answer = program(module, *leaves)
        parts = [answer] if torch.is_tensor(answer) else list(answer)
        generator = torch.Generator().manual_seed(0)
        loss = sum((part * torch.randn(part.shape, generator=generator)).sum() for part in parts)
        if loss.requires_grad:
            loss.backward()
        return parts, [torch.zeros_like(x) if x.grad is None else x.grad for x in leaves]

    torch.testing.assert_close(run(compat), run(peer), atol=1e-8, rtol=1e-8)
