# The TN-PCFG of Yang, Zhao and Tu (2021), with its published settings.
# It learns from raw text, as in the paper; --brackets keep learns from the corpus's brackets.
#   grammar-torch train TRAIN --valid VALID --config configs/low-rank-pcfg.yaml --out runs/low-rank
accelerator: auto

grammar: low-rank
nonterminals: 250
sizes:
  preterminals: 500
  rank: 500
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
max_length: 40
iterations: 10
patience: 10  # Never stops early, but keeps the pass of the best validation likelihood.
decode: mbr
