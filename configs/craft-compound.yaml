# A compound PCFG that learns the words of CRAFT in minutes on one core.
# It learns from the brackets; --brackets none learns from raw text.
#   grammar-torch train "$GRAMMAR_TORCH_DATA/craft/*[2-9].tree" \
#     --valid "$GRAMMAR_TORCH_DATA/craft/*1.tree" \
#     --config configs/craft-compound.yaml --out runs/craft-compound
accelerator: auto

grammar: compound
nonterminals: 16
sizes:
  preterminals: 32
  embedding: 64
  latent: 16
  encoder: 64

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
iterations: 5
patience: 5
report_spans: 40000
