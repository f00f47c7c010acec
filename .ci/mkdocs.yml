site_name: cgjax
docs_dir: ../docs
site_dir: ../site
theme: readthedocs
nav:
  - index.md
  - choosing.md
  - use.md
  - fitting.md
  - constraints.md
  - bounds.md
  - manifolds.md
  - recipes.md
  - rules.md
  - searches.md
  - statuses.md
  - conditioning.md
  - many-starts.md
  - derivatives.md
  - optax-and-scipy.md
  - long-solves.md
  - research.md
  - problems.md
  - applications.md
  - migrating.md
  - paper.md
  - performance.md
  - architecture.md
  - api.md
  - reference.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            show_root_heading: true
            show_source: false
            heading_level: 2
            docstring_options: {warn_missing_types: false}
