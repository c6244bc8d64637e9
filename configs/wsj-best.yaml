# The most accurate parser of tag sequences here: 16 symbols, a table of binary rules, and lexical
# weights from a BiLSTM. It learns from unlabelled brackets alone, and is no language model.
#   grammar-torch train $GRAMMAR_TORCH_DATA/wsj-tags/train.mrg.gz --config configs/wsj-best.yaml \
#     --valid $GRAMMAR_TORCH_DATA/wsj-tags/dev.mrg.gz --out runs/wsj-best
accelerator: auto

grammar: contextual
nonterminals: 16
sizes: {hidden: 128, layers: 2, dropout: 0.1}
terminals: tags
objective: conditional
max_length: 50
batch_tokens: 500
learning_rate: 0.003
learning_rate_decay: 0.6
betas: [0.9, 0.99]
iterations: 6
time_limit: 1500 # Reached only on a slow machine.
