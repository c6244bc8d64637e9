# A low-rank PCFG that learns the words of CRAFT in minutes on one core.
# It learns from the brackets; --brackets none learns from raw text.
#   grammar-torch train "$GRAMMAR_TORCH_DATA/craft/*[2-9].tree" \
#     --valid "$GRAMMAR_TORCH_DATA/craft/*1.tree" \
#     --config configs/craft-low-rank.yaml --out runs/craft-low-rank
accelerator: auto

grammar: low-rank
nonterminals: 64
sizes:
  preterminals: 128
  rank: 128
  embedding: 128

terminals: words
lowercase: true
fold_digits: true
drop_punctuation: true
max_vocabulary: 4000
max_length: 30

learning_rate: 0.006
learning_rate_decay: 0.85
batch_tokens: 256
curriculum_start: 15
curriculum_step: 3
iterations: 6
patience: 6
report_spans: 40000
