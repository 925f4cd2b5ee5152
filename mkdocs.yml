INHERIT: docs/tools/nav.yml

site_name: bandmorph
site_description: Exact, fast mathematical morphology on multi-band rasters of any size
strict: true
use_directory_urls: false  # so that the built site also opens from disk

theme:
  name: material
  font: false  # web fonts would be fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

extra:
  run_notebooks: !ENV [RUN_NOTEBOOKS, true]

plugins: [search, glightbox]

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

hooks: [docs/tools/reference.py, docs/tools/notebooks.py, docs/tools/search.py]
exclude_docs: |
  /tools/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
