# From plain tokenised text to a grammar of real phrases. It reads no bracket of yours, but its
# prior's weights were fitted to English trees. unsupervised.yaml has no such weights.
#   grammar-torch train my-text.txt --config configs/raw-text.yaml --out runs/mine
accelerator: auto

prior: true
focus: 2

grammar: neural
nonterminals: 20
sizes:
  preterminals: 100
  embedding: 96

terminals: words
lowercase: true
fold_digits: true
drop_punctuation: true
max_vocabulary: 5000
brackets: none

min_length: 2
max_length: 30
# A pass has 500 to 1,250 batches, whatever the corpus: a small one is repeated, a large one sampled.
batch_size: 16
min_batches: 500
sample: 20000
iterations: 4
learning_rate: 0.004
learning_rate_decay: 0.6
