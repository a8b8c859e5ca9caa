site_name: lyapdist
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: /tools/
hooks: [docs/tools/site_hooks.py]

nav:
  - Start:
      - Contents: index.md
      - Overview: overview.md
      - Tutorial: tutorial.md
      - Findings: findings.md
  - How-to:
      - Import a model: models.md
      - Build a model from snapshots: snapshots.md
      - Choose a stabilizer: stabilizers.md
      - Run a study: studies.md
      - Search for the smallest N: search.md
      - Reuse other stores: reuse.md
      - Use a cluster: clusters.md
      - Analyse the results: analysis.md
      - Look at the flow: fields.md
      - Run and forecast: running.md
      - Export a model: export.md
      - Predict another Reynolds number: interpolation.md
      - Add a score: custom-scores.md
      - Add a stabilizer: custom-stabilizers.md
  - Reference:
      - Python API: api.md
      - Commands: commands.md
      - Built-in flows: datasets.md
      - The store: store.md
      - Cost of large studies: scale.md
      - Speed of the solvers: solver-performance.md
      - Development: development.md
      - Citing: citing.md
  - Method:
      - The method: method.md
      - Runs and scores: statistics.md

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
