site_name: fairrec-spark
strict: true
use_directory_urls: false  # so that site/index.html works from the disk

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            members_order: source
            separate_signature: true
            inherited_members: true
            filters: ["!^_"]
            heading_level: 2

nav:
  - Home: index.md
  - Guides:
      - guides/first-mail.md
      - guides/unattended.md
      - guides/databricks.md
      - guides/sellers.md
      - guides/is-it-working.md
      - guides/business-rules.md
      - guides/own-scores.md
  - Reference:
      - reference/options.md
      - reference/python.md
      - reference/inputs.md
      - reference/people.md
      - reference/shops.md
      - reference/conditions.md
      - reference/scores.md
      - reference/rules.md
      - reference/backtests.md
      - reference/sending.md
      - reference/measuring.md
      - reference/tables.md
      - reference/operations.md
      - reference/glossary.md
  - Background:
      - background/guarantees.md
      - background/performance.md
      - background/engine.md
      - background/paper.md
