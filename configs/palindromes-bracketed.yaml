# Pereira and Schabes (1992): 100 bracketed palindromes and 5 symbols. Needs no data.
#   grammar-torch train --config configs/palindromes-bracketed.yaml --out runs/palindromes-bracketed
corpus: palindromes:0
valid: palindromes:1
nonterminals: 5
brackets: keep
restarts: 40
stages:
  - {max_length: 10, iterations: 30}  # The starts compete where an iteration is cheap.
  - {iterations: 40}
