site_name: qmmr-torch
site_description: Off-policy evaluation by recursive reweighting and moment matching
use_directory_urls: false  # so that site/index.html also works from the disk

theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from another site

nav:
  - Home: index.md
  - Guides:
      - Tutorial: tutorial.md
      - An agent's checkpoints: agents.md
      - A cohort: cohort.md
      - Reading the curves: curves.md
  - Using it:
      - Logs: logs.md
      - Policies: policies.md
      - Results: results.md
      - Decisions: decisions.md
      - Risk and costs: risk.md
      - Checks: checks.md
      - Commands: configuration.md
      - Large and long runs: scaling.md
  - How it works:
      - The method: method.md
      - Benchmarks: benchmarks.md
      - The paper: paper.md
      - Known MDPs: population.md
      - Baselines: baselines.md
      - Architecture: architecture.md
  - Reference: reference.md
  - Changelog: changelog.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - scripts/site_pages.py

markdown_extensions:
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
