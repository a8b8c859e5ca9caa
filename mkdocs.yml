site_name: lyapdist
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: /tools/
hooks: [docs/tools/site_hooks.py]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Concepts: concepts.md
  - How-to:
      - Import a model: models.md
      - Build one from snapshots: snapshots.md
      - Built-in flows: flows.md
      - Stabilizers and scores: stabilizers.md
      - Run a study: studies.md
      - Use a cluster: clusters.md
      - Analyse the results: analysis.md
      - Use a model: using.md
  - Evidence:
      - The method: method.md
      - Findings: findings.md
      - Measurements: measurements.md
  - Look up:
      - Reference: reference.md
      - Development: development.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
