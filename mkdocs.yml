site_name: cppjax
theme:
  name: material
  font: false
exclude_docs: results/*.md
nav:
  - Getting started: index.md
  - The method: method.md
  - Functions and models: choosing.md
  - Your own likelihood: extending.md
  - Finding changes: detect.md
  - Live streams: streams.md
  - Command line and files: command-line.md
  - Devices and clusters: scaling.md
  - Validation: validation.md
  - Performance: performance.md
  - Limits and troubleshooting: limits.md
  - From other libraries: migrating.md
  - API: api.md
  - Architecture: architecture.md
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: docs/results
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
