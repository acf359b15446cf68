# `make docs` builds the site into site/.
site_name: coded-als
strict: true
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/generate.py]
exclude_docs: "*.py\n__pycache__"
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
nav:
  - index.md
  - tutorial.md
  - Guides:
      - input.md
      - measuring.md
      - controls.md
      - serving.md
      - operating.md
      - deployment.md
      - objectives.md
  - Explanations:
      - learning.md
      - method.md
      - faults.md
      - performance.md
      - architecture.md
  - Reference:
      - glossary.md
      - reference.md
      - commands.md
      - python.md
      - http.md
