# A parser of words from ten to a few hundred trees, with any partial brackets, answered questions
# and plain text beside them. It needs the transformers package. For a large treebank, use encoder.yaml.
#   grammar-torch train my-trees.mrg my-text.txt --config configs/few-trees.yaml --out runs/mine
accelerator: auto

grammar: encoder
encoder: FacebookAI/roberta-base
sizes:
  depth: 1
  hidden: 128
  dropout: 0.4
# 1500 gains about a point of F1 from 50 trees, and takes two to three times as long.
min_trees: 500
self_training: 1500
calibration_folds: 4

max_length: 100
batch_tokens: 250
min_batches: 50
learning_rate: 0.002
learning_rate_decay: 0.65
betas: [0.9, 0.99]
iterations: 6
