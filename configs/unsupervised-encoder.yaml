# Trains the grammar of unsupervised.yaml, and then a parser over a frozen encoder on its marginals.
# The encoder has seen text in pretraining, but nothing here has seen a tree. It needs the
# transformers package. For a language other than English, add --encoder FacebookAI/xlm-roberta-base.
#   grammar-torch train my-text.txt --config configs/unsupervised-encoder.yaml --out runs/mine
accelerator: auto

words_only: true
drop_punctuation: true
prior_weights: round
focus: 2
monitor: agreement

teacher:
  - prior: true
    grammar: neural
    nonterminals: 20
    sizes:
      preterminals: 100
      embedding: 96
    lowercase: true
    fold_digits: true
    max_vocabulary: 5000
    word_classes: true
    stages: []
    min_length: 2
    max_length: 30
    batch_tokens: null
    batch_size: 16
    min_batches: 500
    sample: 20000
    iterations: 4
    learning_rate: 0.004
    learning_rate_decay: 0.6
    betas: [0.75, 0.999]

grammar: encoder
encoder: FacebookAI/roberta-base
sizes:
  reads_punctuation: true
  depth: 1
  hidden: 128
min_length: 3
max_length: 40
sample: 4000
batch_tokens: 500
min_batches: 100
iterations: 2
learning_rate: 0.002
learning_rate_decay: 0.6
betas: [0.9, 0.99]
