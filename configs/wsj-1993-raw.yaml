# Schabes, Roth and Osborne (1993): 1,042 raw sentences under 15 tags, and 15 symbols.
#   grammar-torch train $GRAMMAR_TORCH_DATA/wsj-tags/train.mrg.gz \
#     --config configs/wsj-1993-raw.yaml --out runs/wsj-1993-raw
terminals: tags
max_length: 14
sample: 1042
nonterminals: 15
brackets: none
restarts: 8
