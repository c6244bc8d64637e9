# From plain tokenised text to a grammar of real phrases. It reads no tree, and none of its weights
# was fitted to one.
#   grammar-torch train my-text.txt --config configs/unsupervised.yaml --out runs/mine
accelerator: auto

words_only: true
prior: true
prior_weights: round
focus: 2
monitor: agreement

grammar: neural
nonterminals: 20
sizes:
  preterminals: 100
  embedding: 96

lowercase: true
fold_digits: true
drop_punctuation: true
max_vocabulary: 5000
word_classes: true

min_length: 2
max_length: 30
# A pass has 500 to 1,250 batches, whatever the corpus: a small one is repeated, a large one sampled.
batch_size: 16
min_batches: 500
sample: 20000
# After one pass, the start that agrees better with the prior goes on.
restarts: 2
trial_iterations: 1
iterations: 4
learning_rate: 0.004
learning_rate_decay: 0.6
