# The simple PCFG of Liu, Yang, Kim and Tu (2023), with its published settings.
# It learns from raw text, as in the paper; --brackets keep learns from the corpus's brackets.
#   grammar-torch train TRAIN --valid VALID --config configs/simple-pcfg.yaml --out runs/simple
accelerator: auto

grammar: simple
nonterminals: 4096
sizes:
  preterminals: 8192
  embedding: 512

protocol: kim-2019  # With none, the next six lines still hold.
terminals: words
lowercase: true
fold_digits: true
drop_punctuation: true
max_vocabulary: 10000
min_count: 1
brackets: none

learning_rate: 0.002
betas: [0.75, 0.999]
clip: 3
batch_size: 16
max_length: 40
iterations: 30
patience: 30  # Never stops early, but keeps the pass of the best validation likelihood.
decode: mbr
