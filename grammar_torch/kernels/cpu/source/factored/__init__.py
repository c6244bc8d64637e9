"""The kernels for low-rank rules, B[p, q, r] = Σ_k head[p, k] · left[q, k] · right[r, k].

    levels   the inside and the outside pass, a level at a time; in the max semiring, CKY for
             rules without a head. `inside` explains its steps.
    pruned   CKY for rules with a head, by branch and bound; `bounds` and `pairs` are its parts

`factored_jobs.py` gives the arrays' shapes.
"""
