"""The Numba source of the kernels. `__main__.py` compiles one of them to an object file.

A kernel is the function `run(job)` of a module. The job's class gives the arrays' shapes.

    spans     parse with span scores and no rules
    dense     parse with a tensor of rules `[N, S, S]`
    factored  parse with low-rank or simple rules
    sparse    parses with a list of rules
    graph     lists the spans that cross no bracket, and their splits, for `dense` and `sparse`
    descent   reads samples or the k best trees off a filled chart
    gold_trees  sums over the subcategories of the nodes of given trees
    forest    parse coarse to fine, with categories that have subcategories

The first four are compiled once for each semiring. In the sum semiring they compute log Z by the
inside algorithm, and its gradients by the outside algorithm. In the max semiring the same inside
pass is CKY, and a backtrace returns the Viterbi tree. The inside recurrence is that of Pereira and
Schabes (1992), with a span score φ. The arguments `terms`, `rules`, `span_scores` and `root` are
the logarithms of U, B, φ and R. (In a shape, B is the batch size.)

    I[p](i, i+1) = φ[p](i, i+1) · U[i, p]                                         (1)
    I[p](i, k)   = φ[p](i, k) · Σ_j Σ_q,r B[p, q, r] · I[q](i, j) · I[r](j, k)    (2)
    Z            = Σ_p R[p] · I[p](0, n)

`language`, `vectors`, `rows` and `products` are the building blocks, and know nothing of grammars.
"""
