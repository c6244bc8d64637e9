# A treebank grammar with learned subcategories, as in the Berkeley parser (Petrov and others 2006).
#   grammar-torch train TREEBANK --config split-merge --out runs/split-merge
# For a product of eight such grammars, add --sizes '{members: 8}'.
grammar: treebank
sizes: {horizontal: 0}

smoothing: 0.01
word_smoothing: 0.05
iterations: 22
tolerance: 0
report_every: 100  # With valid, that is once a stage.

# Four cycles suit a few thousand trees. For many more, repeat the second stage once more.
stages:
  - {split: true}
  - {merge: 0.25, split: true}
  - {merge: 0.25, split: true}
  - {merge: 0.25, split: true}
  - {merge: 0.5, iterations: 4}
