site_name: torch_robot
site_description: Outlier-robust optimal transport for PyTorch

nav:
  - Getting started:
      - Home: index.md
      - tutorial.md
      - mathematics.md
      - coming-from.md
      - troubleshooting.md
  - Guides:
      - generators.md
      - choosing-lambda.md
      - solvers.md
      - layers.md
      - gpu.md
      - gans.md
      - real-data.md
      - files.md
      - outliers.md
      - comparing.md
      - statistics.md
      - regression.md
      - gallery.md
  - Reference:
      - API:
          - Overview: api.md
          - tr: api/core.md
          - tr.nn: api/nn.md
          - tr.gan: api/gan.md
          - tr.stats: api/stats.md
          - torch_robot.metrics: api/metrics.md
          - tr.data: api/data.md
          - tr.plot: api/plot.md
      - reference/command-line.md
      - reference/inputs.md
      - reference/limits.md
      - reference/algorithms.md
      - reference/devices.md
      - reference/defaults.md
      - checkpoints.md
      - glossary.md
      - paper.md
      - architecture.md
      - CONTRIBUTING.md
  - Results:
      - Overview: results.md
      - Speed:
          - results/exact.md
          - results/workloads.md
          - results/large.md
          - results/sweep.md
          - results/sinkhorn.md
          - results/layers.md
          - results/mass.md
          - results/fast-paths.md
          - results/first-call.md
          - results/gpu.md
      - Training:
          - results/training.md
          - results/gans.md
          - results/fashion-mnist.md
          - results/real-data.md
      - Statistics:
          - results/outliers.md
          - results/comparing.md
          - results/estimators.md
          - results/inference.md
          - results/regression.md
          - results/applications.md

exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  examples/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow

extra_css:
  - style.css

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      # These anchors are the same as GitHub's, so that links work in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks:
  - docs/site_hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions:
              - docs/docstrings.py
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # Entries such as "x, y". A test checks the names.
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
