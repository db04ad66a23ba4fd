site_name: seasonal-jax
site_description: Basic reproduction number, growth rate, final size and fits for epidemics with seasonal forcing
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
validation:
  omitted_files: warn
  links:
    anchors: warn
    unrecognized_links: warn
nav:
  - First steps: index.md
  - Models:
      - models.md
      - groups.md
      - catalog.md
      - kernels.md
      - delays.md
      - interoperability.md
  - Analyses:
      - methods.md
      - Sensitivity analysis: sensitivity.md
      - Extinction and stochastic simulation: extinction.md
      - Waves and final size: outbreaks.md
      - Endemic states and bifurcations: endemic.md
      - sweeps.md
  - Data:
      - case-files.md
      - fitting.md
      - process-noise.md
      - real-fits.md
      - posterior.md
      - forecasts.md
      - saved-fits.md
  - Reference:
      - command-line.md
      - api.md
      - performance.md
      - architecture.md
