site_name: jaxfusion
use_directory_urls: false  # So that site/index.html can be opened as a file.
theme:
  name: material
  font: false  # The reader's own fonts: nothing is fetched.
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.footer, content.code.copy]
hooks: [docs/theme/hooks.py]
exclude_docs: |
  /theme/hooks.py
  __pycache__/
extra_css: [theme/style.css]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            line_length: 88
            docstring_section_style: list
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
nav:
  - Overview: index.md
  - tutorial.md
  - jax.md
  - Everyday jobs:
      - gps-imu.md
      - live-loop.md
      - many-runs.md
      - learned-noise.md
      - seasonal.md
      - device.md
  - Models:
      - model.md
      - nonlinear.md
      - smoothing.md
  - Methods:
      - methods.md
      - measurement-fusion.md
      - steady-state.md
      - track-fusion.md
      - constraints.md
      - manoeuvres.md
      - robust-fusion.md
      - own-methods.md
  - Real data:
      - identification.md
      - real-logs.md
      - live.md
      - calibration.md
      - command-line.md
      - log-files.md
      - saved-models.md
  - Scale:
      - monte-carlo.md
      - float32.md
      - benchmarks.md
  - Notebooks:
      - Two barometers: notebooks/1-getting-started.md
      - Compressed readings: notebooks/2-measurement-fusion.md
      - Tracks or readings: notebooks/3-architectures.md
      - Gradients: notebooks/4-identification.md
      - A known road: notebooks/5-constraints.md
      - A drifting sensor: notebooks/6-robust-fusion.md
      - Two radars: notebooks/7-two-radars.md
  - Background:
      - migrating.md
      - papers.md
      - architecture.md
  - Reference:
      - api.md
