# Trains the grammar of unsupervised.yaml, and then a parser over a frozen encoder on its marginals.
# The encoder has seen text in pretraining, but nothing here has seen a tree. It needs the
# transformers package. For a language other than English, add --encoder FacebookAI/xlm-roberta-base.
#   grammar-torch train my-text.txt --config configs/unsupervised-encoder.yaml --out runs/mine
accelerator: auto

words_only: true
drop_punctuation: true
prior: true
prior_weights: round
monitor: agreement

# The teacher learns from the prior, but teaches without it.
teacher:
  - prior: false
    teacher: [prior]
    focus: 2
    grammar: neural
    nonterminals: 20
    sizes:
      preterminals: 100
      embedding: 96
    lowercase: true
    fold_digits: true
    max_vocabulary: 5000
    word_classes: true
    min_length: 2
    max_length: 30
    batch_tokens: null
    batch_size: 16
    min_batches: 500
    sample: 20000
    restarts: 2
    trial_iterations: 1
    iterations: 4
    learning_rate: 0.004
    learning_rate_decay: 0.6
    betas: [0.75, 0.999]

grammar: encoder
encoder: FacebookAI/roberta-base
# A small, noisy network cannot learn the teacher's mistakes, but only what is plain to the encoder.
sizes:
  reads_punctuation: true
  depth: 0
  hidden: 64
  dropout: 0.75
focus: 1
min_length: 3
max_length: 40
sample: 6000
batch_tokens: 500
min_batches: 250
iterations: 1
learning_rate: 0.002
betas: [0.9, 0.99]
