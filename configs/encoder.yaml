# A parser of words over a frozen pretrained encoder. It learns from full trees, partial brackets
# and chunks, labelled or not, and needs the transformers package.
#   grammar-torch train my-trees.mrg --config configs/encoder.yaml --out runs/mine
accelerator: auto

grammar: encoder
encoder: FacebookAI/roberta-base
max_length: 100
batch_tokens: 500
min_batches: 30
learning_rate: 0.002
learning_rate_decay: 0.7
betas: [0.9, 0.99]
iterations: 8
calibration_folds: 4
