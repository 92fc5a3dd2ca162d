site_name: backoff-fw
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [manual.css]
hooks: [docs/mathml.py]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Guide:
      - guide/studies.md
      - guide/data.md
      - guide/loops.md
      - guide/python.md
      - guide/fmu.md
      - guide/replay.md
      - guide/reports.md
      - guide/sweeps.md
      - guide/solvers.md
  - Methods:
      - methods/direct.md
      - methods/motion.md
      - methods/random.md
      - methods/dead-time.md
      - methods/steady-design.md
      - methods/cpwl.md
      - methods/mpc.md
      - methods/proof.md
      - methods/minimum-time.md
      - methods/stability.md
      - methods/random-plants.md
      - methods/speed.md
  - Plugins:
      - plugins/using.md
      - plugins/writing.md
      - plugins/controllers.md
      - plugins/control-layer.md
      - plugins/testing.md
  - Reference:
      - reference/study-keys.md
      - reference/commands.md
      - reference/results.md
      - reference/python.md
      - glossary.md
      - references.md
  - architecture.md
  - contributing.md
