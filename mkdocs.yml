# `make docs` builds the manual into site/. It needs no network, and works when opened as files.
site_name: fd-testbed
strict: true
use_directory_urls: false

theme:
  name: null
  custom_dir: scripts/site/theme
  include_search_page: true
  search_index_only: true

hooks:
  - scripts/site/links.py
  - scripts/site/reference.py
  - scripts/site/tables.py
  - scripts/site/offline.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site/reference.py:FenceExamples]
            docstring_style: null
            filters: ["!^_", "!^model_config$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
            line_length: 80

markdown_extensions:
  - tables
  - toc:
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: /repository/

nav:
  - Start:
      - Home: index.md
      - The idea: idea.md
  - Tutorials:
      - 1. Full or half duplex?: tutorials/1-full-or-half-duplex.md
      - 2. A first run: tutorials/2-first-run.md
      - 3. Measuring κ and β: tutorials/3-kappa-and-beta.md
      - 4. Relaying a file: tutorials/4-relay-a-file.md
      - 5. Your own algorithms: tutorials/5-own-algorithms.md
      - 6. Judging antennas: tutorials/6-antenna-pair.md
      - 7. Your own radio: tutorials/7-own-radio.md
      - 8. A figure for print: tutorials/8-a-figure-for-print.md
      - 9. An analogue canceller: tutorials/9-analogue-canceller.md
  - Guides:
      - lab-guide.md
      - monitor.md
      - calibration.md
      - budget.md
      - relaying.md
      - streaming.md
      - campaigns.md
      - measured-channels.md
      - sweeps.md
      - remote.md
      - emulator.md
      - contributing.md
  - Explanation:
      - model.md
      - solver.md
      - loop.md
      - busy-labs.md
      - receiver.md
      - coding.md
      - claims.md
      - performance.md
      - architecture.md
  - Reference:
      - commands.md
      - configs.md
      - results.md
      - recordings.md
      - pluto.md
      - usrp.md
      - protocol.md
      - api.md
      - reference.md
