site_name: sitreg-monai
site_dir: build/site
theme: readthedocs
hooks: [docs/reference.py]
exclude_docs: "*.py"
nav:
  - index.md
  - Registration:
      - register.md
      - correct.md
      - apply.md
      - convert.md
      - runs.md
      - ants.md
  - Studies:
      - motion.md
      - fmri.md
      - atrophy.md
      - radiotherapy.md
      - template.md
      - segment.md
  - Training and MONAI:
      - train.md
      - overrides.md
      - tutorial.md
      - pipelines.md
  - Reference:
      - formats.md
      - results.md
      - method.md
      - api.md
      - architecture.md
      - CHANGELOG.md
validation:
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
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warnings: false}
