# Trains the grammar of unsupervised.yaml, and then a parser over a frozen encoder on its marginals.
# That parser teaches a second grammar, which teaches the parser that the run keeps.
# The encoder has seen text in pretraining, but nothing here has seen a tree. It needs the
# transformers package. For a language other than English, add --encoder FacebookAI/xlm-roberta-base.
#   grammar-torch train my-text.txt --config configs/unsupervised-encoder.yaml --out runs/mine
accelerator: auto

words_only: true
drop_punctuation: true
prior: true
prior_weights: round
monitor: agreement
encoder: FacebookAI/roberta-base

# The settings of both parsers. A small, noisy network cannot learn the teacher's mistakes, but only
# what is plain to the encoder.
<<: &parser
  grammar: encoder
  sizes:
    reads_punctuation: true
    depth: 0
    hidden: 64
    dropout: 0.75
  lowercase: false
  fold_digits: false
  max_vocabulary: null
  word_classes: false
  focus: 1
  min_length: 3
  max_length: 40
  sample: 6000
  batch_size: null
  batch_tokens: 500
  min_batches: 250
  restarts: 1
  iterations: 2
  learning_rate: 0.002
  learning_rate_decay: 0.6
  betas: [0.9, 0.99]

# The most deeply nested teacher is trained first. Only that one learns from the prior, and none
# teaches with it.
teacher:
  - <<: &grammar
      prior: false
      focus: 2
      grammar: neural
      nonterminals: 20
      sizes:
        preterminals: 100
        embedding: 96
      lowercase: true
      fold_digits: true
      max_vocabulary: 5000
      word_classes: true
      min_length: 2
      max_length: 30
      batch_tokens: null
      batch_size: 16
      min_batches: 500
      sample: 20000
      iterations: 3
      learning_rate: 0.004
      betas: [0.75, 0.999]
    teacher:
      - <<: *parser
        teacher:
          - <<: *grammar
            teacher: [prior]
            restarts: 2
            trial_iterations: 1
            iterations: 4
