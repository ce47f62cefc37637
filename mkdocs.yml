site_name: jaxscl
site_description: Fast, differentiable minimisation of a convex loss plus a penalty, in JAX.
strict: true
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/fence_examples.py]
            docstring_options: { returns_multiple_items: false }
            docstring_section_style: list
            heading_level: 2
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start here: index.md
  - Guides:
      - guides/glm.md
      - guides/sweep.md
      - guides/tuning.md
      - guides/layer.md
      - guides/inverse.md
      - guides/standard-errors.md
      - guides/backend.md
      - moving.md
  - Topics:
      - solvers.md
      - statuses.md
      - own-loss.md
      - losses.md
      - penalties.md
      - constraints.md
      - sweeps.md
      - derivatives.md
      - diagnostics.md
      - devices.md
      - estimators.md
      - integrations.md
  - Reference:
      - api.md
      - reference/solvers.md
      - reference/losses.md
      - reference/prox.md
      - reference/tuning.md
      - reference/diagnostics.md
      - reference/integrations.md
  - Background:
      - method.md
      - benchmarks.md
      - paper.md
      - architecture.md
