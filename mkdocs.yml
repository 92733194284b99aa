site_name: jsketch
site_description: Debiased distributed second-order optimization in JAX
use_directory_urls: false  # So that the pages can be read straight from the disk.
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, jsketch, notebooks]

nav:
  - Home: index.md
  - Start here:
      - Tutorial notebooks: notebooks/index.md
      - The interface at a glance: interface.md
  - Fitting models:
      - The solver: solver.md
      - scikit-learn: scikit-learn.md
      - optax, Flax and Equinox: optax.md
  - Sketching:
      - Sketches and debiasing: sketches.md
      - Your own sketch: your-own-sketch.md
      - Your own data: own-data.md
  - Running it:
      - Errors and precision: statuses.md
      - Compilation: compilation.md
      - GPUs and several devices: devices.md
  - Evidence:
      - The paper and the library: paper.md
      - Experiments: experiments.md
      - Benchmarks: benchmarks.md
  - Reference:
      - jsketch: reference/jsketch.md
      - jsketch.problems: reference/problems.md
      - jsketch.sketches: reference/sketches.md
      - jsketch.dpp: reference/dpp.md
      - jsketch.optimizers: reference/optimizers.md
      - jsketch.sklearn: reference/sklearn.md
      - Results: reference/results.md
  - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Web fonts would come from another host.
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, so that a link works both here and in the repository.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_", "^__matmul__$"]
            heading_level: 3
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
