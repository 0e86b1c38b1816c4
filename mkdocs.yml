# The manual as a site: `mkdocs build --strict` writes it to site/, and `mkdocs serve` shows it as you edit.
site_name: chirpflow
site_description: Turn recorded signals into a short list of Gaussian chirps
use_directory_urls: false # so that site/index.html opens without a server
hooks: [.ci/mkdocs_hook.py] # gives each page the path that it has in the repository
watch: [README.md, chirpflow, configs, workflows]

nav:
  - Start:
      - chirpflow: README.md
      - docs/tutorial.md
      - docs/terms.md
  - Recipes:
      - docs/recipes/line.md
      - docs/recipes/cube.md
      - docs/recipes/profile.md
      - docs/recipes/pulses.md
      - docs/recipes/arrivals.md
      - docs/recipes/slurm.md
      - docs/recipes/repeat.md
      - docs/applications.md
  - Guides:
      - docs/method.md
      - docs/inputs.md
      - docs/files.md
      - docs/workflow.md
      - docs/python.md
      - docs/conditioning.md
      - docs/records.md
      - docs/events.md
      - docs/bands.md
      - docs/radar.md
      - docs/components.md
      - docs/uncertainty.md
      - docs/plots.md
      - docs/report.md
      - docs/tables.md
      - docs/reconstructing.md
      - docs/running.md
      - docs/clusters.md
      - docs/paper.md
  - Reference:
      - docs/reference/commands.md
      - Workflow keys: docs/reference/keys.md
      - docs/reference/python.md
      - docs/reference/variables.md
      - docs/format.md
      - workflows/index.md
      - configs/index.md
  - Project:
      - docs/performance.md
      - docs/architecture.md
      - docs/contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the reader's own, since the site fetches nothing from elsewhere
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
extra_css: [docs/site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            force_inspection: true # for the values of the defaults
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            line_length: 90
            show_source: false
