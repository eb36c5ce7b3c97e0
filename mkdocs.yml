site_name: ppl-pos
site_description: Word classes from raw text, by hidden Markov models
use_directory_urls: false  # so that site/index.html opens from the disk

theme:
  name: material
  font: false  # the site needs no network
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn  # --strict turns each warning into an error
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences: {preserve_tabs: true}  # tabs matter in the file formats
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # read the source, so that torch need not be installed
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - First steps:
      - first-steps/fit.md
      - first-steps/write-a-model.md
  - How-to guides:
      - how-to/tagging.md
      - how-to/report.md
      - how-to/shipping.md
      - how-to/fieldwork.md
      - how-to/more-data.md
      - how-to/annotate.md
      - how-to/diagnostics.md
      - how-to/comparing.md
      - how-to/long-runs.md
      - how-to/ngrams.md
      - how-to/log-linear.md
      - how-to/pyro.md
      - how-to/segmentation.md
      - how-to/alignment.md
      - how-to/parsing.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/models.md
      - reference/input.md
      - reference/language.md
      - reference/kernels.md
      - reference/runs.md
      - reference/api.md
  - Explanation:
      - explanation/sampler.md
      - explanation/estimators.md
      - explanation/learning.md
      - explanation/benchmarks.md
      - explanation/architecture.md
