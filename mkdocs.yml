site_name: spdyn
site_description: Spatial econometrics at large n, for Python and the command line
site_dir: build/site
use_directory_urls: false  # So that the pages open from disk.
strict: true
watch: [spdyn]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Tutorials:
      - From diagnostics to a map: tutorials/cross-section.md
      - From a panel to a forecast: tutorials/dynamic-panel.md
      - From house sales to predictions: tutorials/house-prices.md
  - Guide:
      - data.md
      - models.md
      - panels.md
      - warnings.md
      - impacts.md
      - output.md
      - command-line.md
      - Migrating:
          - migrating.md
          - upgrading.md
  - Appendix:
      - methods.md
      - validation.md
      - performance.md
      - development.md
  - Reference:
      - api.md
      - reference/data.md
      - reference/weights.md
      - reference/formulas.md
      - reference/models.md
      - reference/combinations.md
      - reference/studies.md
      - reference/results.md
      - reference/panel-results.md
      - reference/tests.md
      - reference/tables.md
      - reference/errors.md
      - reference/files.md
      - reference/limits.md

theme:
  name: material
  font: false  # Nothing is fetched from the web.
  icon:
    logo: material/map-outline
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.follow]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

hooks: [tools/site_hooks.py]

plugins:
  - search
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site_docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: alphabetical
            group_by_category: false
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_toc: true
