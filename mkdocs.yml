site_name: cppjax
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - Finding changes: detect.md
  - Reports and nightly jobs: reports.md
  - Trends that turn: trends.md
  - Many series together: panels.md
  - Functions and models: choosing.md
  - Priors on changes: hazards.md
  - Unknowns and intervals: unknowns.md
  - Is Jacobi good enough?: comparing.md
  - Your own likelihood: extending.md
  - Live streams: streams.md
  - Command line and files: command-line.md
  - Devices and clusters: scaling.md
  - Inside your own program: embedding.md
  - The method: method.md
  - Validation: validation.md
  - Performance: performance.md
  - Limits and troubleshooting: limits.md
  - From other packages: migrating.md
  - API: api.md
  - Architecture: architecture.md
  - "Appendix: the studies": studies.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: true
            heading_level: 3
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
