# The site's menu is read from the tables of docs/README.md, by docs/tools/site_hooks.py.
site_name: plfe
site_description: High-order regridding, sampling and assimilation of fields on irregular regions
strict: true
exclude_docs: /tools/
hooks: [docs/tools/site_hooks.py]
plugins: [search]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Headings get the anchors that a git host gives them.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
