site_name: nuvgym
site_description: Model predictive control with NUV priors, and Gymnasium environments for it
strict: true
exclude_docs: |
  *.py
  __pycache__/
  *.ipynb

theme:
  name: material
  font: false  # the site loads nothing from the network
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: teal
    accent: teal
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - search.highlight
    - toc.integrate
extra_css: [tools/style.css]

hooks: [docs/tools/hooks.py]
watch: [README.md, examples, controllers, envs, replays]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [controllers, envs, replays]
          options:
            docstring_options:
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guide:
      - guide/index.md
      - guide/install.md
      - guide/problems.md
      - guide/control.md
      - guide/batches.md
      - guide/estimation.md
      - guide/stability.md
      - guide/discrete.md
      - guide/nonlinear.md
      - guide/identification.md
      - guide/export.md
      - guide/environments.md
      - guide/own-env.md
      - guide/learning.md
      - guide/gradients.md
      - guide/safety.md
      - guide/comparison.md
      - guide/command-line.md
  - Examples: examples.md
  - Reference:
      - reference/index.md
      - reference/problems.md
      - reference/priors.md
      - reference/control.md
      - reference/identification.md
      - reference/peers.md
      - reference/envs.md
      - reference/lab.md
      - reference/tasks.md
      - reference/commands.md
      - reference/files.md
      - reference/limits.md
  - Results:
      - results/index.md
      - results/speed.md
      - results/accuracy.md
      - results/discrete.md
      - results/nonlinear.md
      - results/reweighted.md
      - results/policy.md
      - results/plants.md
      - results/noise.md
      - results/safety.md
      - results/identification.md
      - results/embedded.md
      - results/gradients.md
      - results/comparison.md
  - Background:
      - method.md
      - alternatives.md
      - architecture.md
