site_name: bayesjax
site_description: Bayesian econometrics in JAX
docs_dir: build/pages # Made by tools/gather_pages.py.
use_directory_urls: false # So that the built site also opens from a disk.

nav:
  - Home: index.md
  - Which model?: which-model.md
  - Guides:
      - panel.md
      - seasons.md
      - discrete.md
      - forecasts.md
      - effects.md
      - rankings.md
      - stress-tests.md
      - panel-var.md
      - spatial.md
      - svar.md
      - trends.md
  - Methods:
      - panel-methods.md
      - spatial-methods.md
      - svar-methods.md
      - trends-methods.md
  - Using any model:
      - data.md
      - formulas.md
      - fitting.md
      - montecarlo.md
  - Evidence:
      - published.md
      - paper-tables.md
      - calibration.md
      - accuracy.md
      - performance.md
  - Reference:
      - reference/panel.md
      - reference/spatial.md
      - reference/svar.md
      - reference/trends.md
      - reference/general.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md

theme:
  variant: classic
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
