# `make docs` copies the pages into build/pages as they lie in the checkout, so their links hold.
site_name: grammar_torch
docs_dir: build/pages
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions: [admonition, tables, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]

extra_css: [style.css]
hooks: [docs/site/hooks.py]
plugins:
  - search
  - mkdocs-jupyter:
      execute: !ENV [EXECUTE, true]
      allow_errors: false
      include: ["*.ipynb"]
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: README.md
  - Starting:
      - docs/research/inside-outside.md
      - docs/tutorial.md
      - docs/data.md
  - Learning and parsing:
      - docs/formats.md
      - docs/guides/output.md
      - docs/training.md
      - docs/devices.md
      - docs/guides/gpu-kernels.md
      - docs/guides/experiments.md
      - docs/grammars.md
      - docs/guides/split-merge.md
      - docs/neural.md
      - docs/raw-text.md
      - docs/encoder.md
      - docs/guides/annotating.md
      - docs/guides/spacy.md
      - docs/surprisal.md
      - docs/scoring.md
      - docs/clustering.md
      - docs/chunking.md
  - In your own model:
      - docs/guides/own-model.md
      - docs/guides/neural-parser.md
      - docs/guides/latent-trees.md
      - docs/chart.md
      - docs/moving.md
  - Notebooks:
      - notebooks/1-brackets-against-raw-text.ipynb
      - notebooks/2-a-treebank-grammar.ipynb
      - notebooks/3-inside-a-neural-parser.ipynb
      - notebooks/4-from-tagged-text-to-a-labelled-grammar.ipynb
      - notebooks/5-bracket-a-little-and-parse-the-rest.ipynb
      - notebooks/6-from-raw-text-to-a-grammar.ipynb
      - notebooks/7-your-own-model.ipynb
  - Results:
      - docs/research/papers.md
      - docs/research/accuracy.md
      - docs/speed.md
  - Reference:
      - docs/commands.md
      - docs/api.md
      - docs/architecture.md
      - docs/contributing.md
      - docs/research/bibliography.md
