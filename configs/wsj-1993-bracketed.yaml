# Schabes, Roth and Osborne (1993): 1,042 bracketed sentences under 15 tags, and 15 symbols.
#   grammar-torch train $GRAMMAR_TORCH_DATA/wsj-tags/train.mrg.gz \
#     --config configs/wsj-1993-bracketed.yaml --out runs/wsj-1993-bracketed
terminals: tags
max_length: 14
sample: 1042
nonterminals: 15
brackets: keep
