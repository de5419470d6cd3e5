site_name: fracpde
site_description: Diffusion with memory on your own mesh
site_dir: build/site

theme:
  name: material
  font: false  # The reader's own fonts need no network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site/style.css]

nav:
  - Home: index.md
  - Learn:
      - tutorial.md
      - theory.md
      - gallery.md
  - State a problem:
      - case-files.md
      - meshes.md
      - physics.md
      - memory.md
      - data-in-time.md
      - flow.md
      - modflow.md
      - walls.md
  - Solve and fit:
      - running.md
      - python.md
      - fitting.md
      - method.md
      - projection.md
      - parallel.md
  - Look up:
      - reference.md
      - analysis.md
      - performance.md
      - paper.md
      - contributing.md
not_in_nav: /files/
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/hooks.py]
watch: [README.md, fracpde]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # This gives the same anchors as GitHub does.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            line_length: 80
