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
  - docs/tutorial.md
  - Learning a parser:
      - docs/guides/training.md
      - docs/guides/encoder.md
      - docs/guides/annotating.md
      - docs/guides/split-merge.md
      - docs/guides/raw-text.md
      - docs/guides/neural-grammars.md
      - docs/guides/written-grammars.md
      - docs/guides/clustering.md
      - docs/guides/chunking.md
  - Using a grammar:
      - docs/guides/parsing.md
      - docs/guides/scoring.md
      - docs/guides/surprisal.md
      - docs/guides/spacy.md
  - Running experiments:
      - docs/guides/experiments.md
      - docs/guides/devices.md
      - docs/guides/resuming.md
  - In your own model:
      - docs/guides/own-model.md
      - docs/guides/neural-parser.md
      - docs/guides/latent-trees.md
      - docs/guides/moving.md
  - Notebooks:
      - notebooks/1-brackets-against-raw-text.ipynb
      - notebooks/2-a-treebank-grammar.ipynb
      - notebooks/3-inside-a-neural-parser.ipynb
      - notebooks/4-from-tagged-text-to-a-labelled-grammar.ipynb
      - notebooks/5-bracket-a-little-and-parse-the-rest.ipynb
      - notebooks/6-from-raw-text-to-a-grammar.ipynb
      - notebooks/7-your-own-model.ipynb
  - Explanations:
      - docs/explanations/inside-outside.md
      - docs/explanations/comparison.md
      - docs/explanations/chart.md
      - docs/explanations/gpu-kernels.md
      - docs/explanations/prior.md
      - docs/explanations/papers.md
      - docs/explanations/accuracy.md
      - docs/explanations/speed.md
      - docs/explanations/architecture.md
  - Reference:
      - docs/commands.md
      - docs/api.md
      - docs/reference/chart.md
      - docs/reference/formats.md
      - docs/reference/files.md
      - docs/reference/data.md
      - docs/reference/bibliography.md
      - docs/contributing.md
