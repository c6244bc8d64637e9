"""The kernels for a tensor of rules `[N, S, S]`. Their job is in `dense_job.py`.

passes     the kernel: log Z and its gradients, the inside chart, or Viterbi trees
tangents   the same kernel on dual numbers, for second derivatives
inside     fills the chart, and explains its scaling
outside    differentiates that
roots      log Z from a filled chart, and its gradient
backtrace  the Viterbi tree from a filled chart
rules      lays out the rules for the matrix products, and gathers their counts
duals      the arithmetic on rows, with or without tangents
crews      divides each phase of a pass among threads
"""
