# From plain tokenised text to a grammar of real phrases. It sees no bracket and no tag.
#   grammar-torch train my-text.txt --config configs/raw-text.yaml --out runs/mine
accelerator: auto

prior: true
focus: 3

grammar: neural
nonterminals: 30
sizes:
  preterminals: 60
  embedding: 128

terminals: words
lowercase: true
fold_digits: true
max_vocabulary: 4000
brackets: none

min_length: 2
max_length: 30
sample: 20000
batch_size: 16
min_batches: 400
learning_rate: 0.004
learning_rate_decay: 0.6
iterations: 3
