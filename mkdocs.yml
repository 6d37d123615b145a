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
      - Recipes:
          - recipes/national-projection.md
          - recipes/many-countries.md
          - recipes/engine.md
          - recipes/small-areas.md
          - recipes/samplers.md
          - recipes/new-prior.md
          - recipes/scheme.md
      - glossary.md
      - stmomo.md
  - Topics:
      - data.md
      - fitting.md
      - results.md
      - Forecasts and life tables: forecasting.md
      - life-tables.md
      - valuation.md
      - excess.md
      - Groups: multi-population.md
      - comparison.md
      - batches.md
      - new-priors.md
      - gallery.md
  - Methods:
      - Models of counts: models.md
      - local-trend: local-trend.md
      - pooled-trend: pooled-trend.md
      - li-lee: li-lee.md
      - state-space.md
      - reichmuth-sarferaz.md
      - samplers.md
      - approximations.md
      - kalman.md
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
