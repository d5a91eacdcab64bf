site_name: minimax_torch
site_description: Adversarial training and constrained minimax optimization for PyTorch
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/robust.md
      - tutorials/bound.md
      - tutorials/finetune.md
      - tutorials/game.md
      - migrating.md
  - Library:
      - formulations.md
      - adversaries.md
      - edits.md
      - constraints.md
      - statements.md
      - evaluation.md
      - certificates.md
      - solve.md
      - stacks.md
      - distributed.md
      - frameworks.md
  - Command line:
      - configs.md
      - data.md
      - models.md
      - runs.md
      - export.md
  - Reference:
      - api.md
      - reference.md
      - troubleshooting.md
      - method.md
      - benchmarks.md
      - development.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options:
              warn_missing_types: false
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
