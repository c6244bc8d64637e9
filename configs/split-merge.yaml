# A treebank grammar with learned subcategories, as in the Berkeley parser (Petrov and others 2006).
#   grammar-torch train TREEBANK --config split-merge --out runs/split-merge
grammar: treebank
sizes: {horizontal: 0}
smoothing: 0.01
word_smoothing: 0.1
report_spans: 0
stages:
  - {split: true, iterations: 30}
  - {merge: 0.5, iterations: 10}
  - {split: true, iterations: 30}
  - {merge: 0.5, iterations: 10}
  - {split: true, iterations: 30}
  - {merge: 0.5, iterations: 10}
  - {split: true, iterations: 30}
  - {merge: 0.5, iterations: 10}
