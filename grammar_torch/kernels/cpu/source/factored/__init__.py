"""The kernels for low-rank rules, B[p, q, r] = Σ_k head[p, k] · left[q, k] · right[r, k].

    levels   the steps between the matrix products of an inside or an outside pass; in the max
             semiring, all of CKY for rules without a head
    pruned   CKY for rules with a head, by branch and bound; `bounds` and `pairs` are its parts

`factored_jobs.py` gives the arrays' shapes.
"""
