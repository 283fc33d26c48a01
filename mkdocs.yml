site_name: ssmjax
site_description: Differentiable state-space forecasting in JAX
strict: true
use_directory_urls: false # so that site/index.html also opens from disk

nav:
  - Home: index.md
  - Guide:
      - table-to-forecast.md
      - choosing-a-model.md
      - forecaster.md
      - reading-tables.md
      - command-line.md
      - nightly.md
      - learning.md
      - residuals.md
      - kernels.md
      - other-libraries.md
      - first-calls.md
  - Models:
      - models/auto.md
      - models/gaussian-process.md
      - models/likelihoods.md
      - models/arima.md
      - models/vectors.md
      - models/regimes.md
      - models/nonlinear.md
      - models/online-gp.md
      - models/seasonal.md
      - models/switching.md
      - models/gpssm.md
      - models/particle.md
  - Reference:
      - api.md
      - glossary.md
      - file-format.md
      - changelog.md
  - Evidence:
      - benchmarks.md
      - reproduction.md
      - misprints.md
  - architecture.md

exclude_docs: |
  /tools/*.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [tools/style.css]
hooks: [docs/tools/hooks.py]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # A module's constructor is made from its fields, so its arguments are in no signature.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            extensions: [docs/tools/members.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
