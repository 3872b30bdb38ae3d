site_name: token-envs
site_description: Gymnasium environments whose optimal policies are known exactly
strict: true
use_directory_urls: false # so that the site opens from disk
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
not_in_nav: |
  /examples/
  /benchmarks/
watch: [README.md, agents, token_envs]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Guides:
      - environments.md
      - solving.md
      - scoring.md
      - benchmark.md
      - your-own-system.md
      - recipes.md
      - fleets.md
      - sensors.md
      - levels.md
      - logs.md
  - Examples: examples/index.md
  - Reference:
      - reference/README.md
      - reference/make.md
      - reference/solve.md
      - reference/score.md
      - reference/learn.md
      - reference/deploy.md
      - formats.md
  - Background:
      - paper.md
      - performance.md
      - contributing.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.indexes, navigation.sections, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., build/docs]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
