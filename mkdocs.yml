site_name: jaxmort
site_description: Bayesian mortality modelling and forecasting in JAX
site_dir: build/manual
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/reference.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, jaxmort]
extra_css: [manual.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/reference.py:Examples"]
            docstring_options: {returns_multiple_items: false, warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Guide:
      - guide/first-forecast.md
      - guide/choosing.md
      - guide/trust.md
      - glossary.md
      - stmomo.md
  - Tasks:
      - data.md
      - fitting.md
      - forecasting.md
      - results.md
      - life-tables.md
      - valuation.md
      - excess.md
      - Groups: multi-population.md
      - batches.md
      - comparison.md
      - new-priors.md
      - gallery.md
      - own-samplers.md
      - engine.md
  - Methods:
      - local-trend: local-trend.md
      - pooled-trend: pooled-trend.md
      - models.md
      - state-space.md
      - samplers.md
      - life-table-methods.md
      - bibliography.md
  - Evidence:
      - backtests.md
      - benchmarks.md
      - replications.md
      - validation.md
  - API:
      - api.md
  - Contributing:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md
