# The neural PCFG of Kim, Dyer and Rush (2019), with its published settings.
# It learns from raw text, as in the paper; --brackets keep learns from the corpus's brackets.
#   grammar-torch train TRAIN --valid VALID --config configs/neural-pcfg.yaml --out runs/neural
accelerator: auto

grammar: neural
nonterminals: 30
sizes:
  preterminals: 60
  embedding: 256

protocol: kim-2019  # With none, the next six lines still hold.
terminals: words
lowercase: true
fold_digits: true
drop_punctuation: true
max_vocabulary: 10000
min_count: 1
brackets: none

learning_rate: 0.001
betas: [0.75, 0.999]
clip: 3
batch_size: 4
curriculum_start: 30
curriculum_step: 1
iterations: 10
patience: 10  # Never stops early, but keeps the pass of the best validation likelihood.
decode: viterbi
